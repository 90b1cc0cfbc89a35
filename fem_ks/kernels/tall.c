/* Products of a block of many states with a batch of columns; see linalg/blocks/columns.py. BLAS would
 * spend a third of its time copying the block. */

#define SLAB 48 /* rows, which stay in the first cache while they are used */

/* Some rows that follow each other. */
static Rows_single list_rows(const void *block, Int count, Int stride, float **room) {
  EACH(i, count) room[i] = (float *)block + i * stride;
  return (Rows_single){count, room};
}

/* One slab of either product, and the fetching of the next. */
static void apply_slab(Int transposed, Int left, const float *tall, Int breadth, float *block,
                       Int columns, Rows_single small) {
  float *here[SLAB], *ahead[SLAB];
  const Int count = left < SLAB ? left : SLAB, next = left < 2 * SLAB ? left - count : SLAB;
  const Rows_single rows = list_rows(block, count, columns, here);
  const Rows_single coming = list_rows(block + count * columns, next, columns, ahead);
  const float *soon = tall + count * breadth, *end = soon + next * breadth;
  if (transposed) add_rows_single(columns, 1, tall, 1, breadth, rows, small, coming, soon, end);
  else add_rows_single(columns, 1, tall, breadth, 1, small, rows, coming, soon, end);
}

/* block += tall factors. */
void expand_tall(Int rows, Int breadth, Int columns, const float *tall, const float *factors,
                 float *block) {
  if (columns < LANES) abort();
  float **room = allocate_bytes(breadth * sizeof(float *));
  const Rows_single small = list_rows(factors, breadth, columns, room);
  for (Int i = 0; i < rows; i += SLAB)
    apply_slab(0, rows - i, tall + i * breadth, breadth, block + i * columns, columns, small);
  free(room);
}

/* sums += the first columns of tall, transposed, times the block. Only short runs of rows are added
 * up in single precision. */
void project_tall(Int rows, Int breadth, Int columns, Int used, const float *tall,
                  const float *block, double *sums) {
  if (columns < LANES || used > breadth) abort();
  float **room = allocate_bytes(used * sizeof(float *));
  float *run = allocate_bytes(used * columns * sizeof(float));
  const Rows_single small = list_rows(run, used, columns, room);
  for (Int first = 0; first < rows; first += 32 * SLAB) {
    for (Int i = first; i < first + 32 * SLAB && i < rows; i += SLAB)
      apply_slab(1, rows - i, tall + i * breadth, breadth, (float *)block + i * columns,
                 columns, small);
    EACH(k, used * columns) sums[k] += run[k], run[k] = 0;
  }
  free(room), free(run);
}

#undef SLAB
