/* Products of a block of many states with a batch of columns; see linalg/columns.py. BLAS would
 * spend a third of its time copying the block. Included once for each precision. */

#define SLAB 48 /* rows, which stay in the first cache while they are used */

/* Some rows that follow each other. */
static NAMED(Rows) NAMED(list_rows)(const void *block, Int count, Int stride, Real **room) {
  EACH(i, count) room[i] = (Real *)block + i * stride;
  return (NAMED(Rows)){count, room};
}

/* One slab of `apply_tall`, and the fetching of the next. */
static void NAMED(apply_slab)(Int transposed, Int left, const Real *tall, Int breadth, Real *block,
                              Int columns, NAMED(Rows) small) {
  Real *here[SLAB], *ahead[SLAB];
  const Int count = left < SLAB ? left : SLAB, next = left < 2 * SLAB ? left - count : SLAB;
  const NAMED(Rows) rows = NAMED(list_rows)(block, count, columns, here);
  const NAMED(Rows) coming = NAMED(list_rows)(block + count * columns, next, columns, ahead);
  const Real *soon = tall + count * breadth, *end = soon + next * breadth;
  if (transposed) NAMED(add_rows)(columns, 1, tall, 1, breadth, rows, small, coming, soon, end);
  else NAMED(add_rows)(columns, 1, tall, breadth, 1, small, rows, coming, soon, end);
}

/* block += tall factors. */
void NAMED(expand_tall)(Int rows, Int breadth, Int columns, const Real *tall, const Real *factors,
                        Real *block) {
  if (columns < LANES) abort();
  Real **room = allocate_bytes(breadth * sizeof(Real *));
  const NAMED(Rows) small = NAMED(list_rows)(factors, breadth, columns, room);
  for (Int i = 0; i < rows; i += SLAB)
    NAMED(apply_slab)(0, rows - i, tall + i * breadth, breadth, block + i * columns, columns, small);
  free(room);
}

/* sums += the first columns of tall, transposed, times the block. Only short runs of rows are added
 * up in `Real`. */
void NAMED(project_tall)(Int rows, Int breadth, Int columns, Int used, const Real *tall,
                         const Real *block, double *sums) {
  if (columns < LANES || used > breadth) abort();
  Real **room = allocate_bytes(used * sizeof(Real *));
  Real *run = allocate_bytes(used * columns * sizeof(Real));
  const NAMED(Rows) small = NAMED(list_rows)(run, used, columns, room);
  for (Int first = 0; first < rows; first += 32 * SLAB) {
    for (Int i = first; i < first + 32 * SLAB && i < rows; i += SLAB)
      NAMED(apply_slab)(1, rows - i, tall + i * breadth, breadth, (Real *)block + i * columns,
                        columns, small);
    EACH(k, used * columns) sums[k] += run[k], run[k] = 0;
  }
  free(room), free(run);
}

#undef SLAB
