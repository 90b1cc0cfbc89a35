/* Products with the parts of a molecule's matrices; see fem/panels.py and fem/bordered.py. Included
 * once for each precision. */

/* Some rows of a block, wherever they lie. */
typedef struct {
  Int count;
  Real **rows;
} NAMED(Rows);

static NAMED(Rows) NAMED(find_rows)(const Layout *layout, Int cell, const void *block, Int stride,
                                    Real **room) {
  const Int *rows = layout->rows + layout->start[cell], count = width(layout, cell);
  EACH(i, count) room[i] = (Real *)block + rows[i] * stride;
  return (NAMED(Rows)){count, room};
}

/* A tile of `add_rows`, from row `top` and column `first` on. The first `done` of its rows belong
 * to the tile before. */
static inline __attribute__((always_inline)) void NAMED(add_row_tile)(
    int rows, int vectors, Int top, Int done, Int first, Vector factor, const Real *A, Int row_step,
    Int column_step, NAMED(Rows) in, NAMED(Rows) out) {
  Vector sum[9][2];
  EACH(i, rows) EACH(v, vectors) sum[i][v] = (Vector){0};
  EACH(i, rows) __builtin_prefetch(out.rows[top + i] + first, 1);
  EACH(j, in.count) {
    const NAMED(Unaligned) *x = (const void *)(in.rows[j] + first);
#pragma GCC unroll 9
    EACH(i, rows) EACH(v, vectors) sum[i][v] += A[(top + i) * row_step + j * column_step] * x[v];
  }
#pragma GCC unroll 9
  EACH(i, rows) if (i >= done)
    EACH(v, vectors) ((NAMED(Unaligned) *)(out.rows[top + i] + first))[v] += factor * sum[i][v];
}

/* out += factor A in, with no copies, for rows of at least a vector. Between its tiles, it asks for
 * the rows that come next, which no cache would guess. */
static inline __attribute__((always_inline)) void NAMED(add_rows)(
    Int columns, Real factor, const Real *A, Int row_step, Int column_step, NAMED(Rows) in,
    NAMED(Rows) out, NAMED(Rows) ahead) {
  static const Real masks[2 * LANES] = {[LANES ... 2 * LANES - 1] = 1};
  const Int m = out.count;
#define TILES(height, vectors, first, factors)                                              \
  for (Int i = 0, asked = 0, share = ahead.count * height / m + 1; i < m; i += height) {    \
    const Int top = i + height > m ? m - height : i;                                        \
    for (Int n = 0; n < share && asked < ahead.count; n++)                                  \
      __builtin_prefetch(ahead.rows[asked++] + first, 0, 2);                                \
    NAMED(add_row_tile)(height, vectors, top, i - top, first, factors, A, row_step, column_step, \
                    in, out);                                                               \
  }
  Int j = 0;
  for (Vector whole = factor + (Vector){0}; j + 2 * LANES <= columns; j += 2 * LANES) {
    if (m < 4) TILES(1, 2, j, whole)
    else if (m < 6 || m == 8) TILES(4, 2, j, whole)
    else if (m % 6 && m <= 10) TILES(5, 2, j, whole)
    else TILES(6, 2, j, whole)
  }
  /* The last vector overlaps the one before, to which it adds zeros. */
  for (; j < columns; j += LANES) {
    const Int first = j + LANES > columns ? columns - LANES : j;
    const Vector masked = factor * *(const NAMED(Unaligned) *)(masks + LANES - (j - first));
    if (m < 4) TILES(1, 1, first, masked)
    else if (m < 9) TILES(4, 1, first, masked)
    else TILES(9, 1, first, masked)
  }
#undef TILES
}

/* A copy of a narrower block with a whole vector in each row; or, of none, zeros. */
static Real *NAMED(fill_up)(const Real *block, Int size, Int columns) {
  Vector *wide = allocate_bytes(size * VECTOR_BYTES);
  if (block) EACH(i, size)
    wide[i] = NAMED(peek)(block + i * columns, columns, (size - i) * columns);
  return (Real *)wide;
}

/* Adds such a copy to a block, and frees it. */
static void NAMED(add_filled)(Real *wide, Int size, Int columns, Real *block) {
  EACH(i, size) EACH(j, columns) block[i * columns + j] += wide[i * LANES + j];
  free(wide);
}

/* out += C factors if it expands, and sums += C^T block if it projects. */
void NAMED(apply_panels)(const Border *panels, const Real *values, Int expands, Int projects,
                         Int columns, const Real *block, Real *out, const Real *factors,
                         Real *sums) {
  const Layout *strips = panels->rows, *groups = panels->columns;
  if (columns < LANES) {
    const Int tall = strips->size, few = groups->size;
    Real *x = NAMED(fill_up)(block, tall * projects, columns);
    Real *f = NAMED(fill_up)(factors, few * expands, columns);
    Real *y = NAMED(fill_up)(NULL, tall * expands, 0), *s = NAMED(fill_up)(NULL, few * projects, 0);
    NAMED(apply_panels)(panels, values, expands, projects, LANES, x, y, f, s);
    NAMED(add_filled)(y, tall * expands, columns, out), free(x);
    NAMED(add_filled)(s, few * projects, columns, sums), free(f);
    return;
  }
  Real **here = allocate_bytes((2 * strips->widest + groups->widest) * sizeof(Real *));
  Real **ahead = here + strips->widest, **across = ahead + strips->widest;
  EACH(panel, strips->cells) {
    const Int k = width(groups, panel);
    if (!k) continue;
    Int next = panel + (panel + 1 < strips->cells);
    while (next + 1 < strips->cells && !width(groups, next)) next++;
    const Real *C = values + panels->row_start[strips->rows[strips->start[panel]]];
    if (projects)
      NAMED(add_rows)(columns, 1, C, 1, k, NAMED(find_rows)(strips, panel, block, columns, here),
                      NAMED(find_rows)(groups, panel, sums, columns, across),
                      NAMED(find_rows)(strips, next, block, columns, ahead));
    if (expands)
      NAMED(add_rows)(columns, 1, C, k, 1,
                      NAMED(find_rows)(groups, panel, factors, columns, across),
                      NAMED(find_rows)(strips, panel, out, columns, here),
                      NAMED(find_rows)(strips, next, out, columns, ahead));
  }
  free(here);
}

/* out += A block, where each cell's part of A is a multiple of one symmetric matrix. */
void NAMED(apply_multiples)(const Layout *layout, const Real *matrix, Int n, const Real *factors,
                            const Real *block, Int columns, Real *out) {
  if (columns < LANES) {
    Real *x = NAMED(fill_up)(block, layout->size, columns);
    Real *y = NAMED(fill_up)(NULL, layout->size, 0);
    NAMED(apply_multiples)(layout, matrix, n, factors, x, LANES, y);
    NAMED(add_filled)(y, layout->size, columns, out), free(x);
    return;
  }
  Real **room = allocate_bytes(3 * layout->widest * sizeof(Real *));
  EACH(visit, layout->cells) {
    const Int cell = layout->order[visit];
    const Int next = layout->order[visit + (visit + 1 < layout->cells)];
    if (width(layout, cell) != n) abort();
    NAMED(add_rows)(columns, factors[cell], matrix, 1, n,
                    NAMED(find_rows)(layout, cell, block, columns, room),
                    NAMED(find_rows)(layout, cell, out, columns, room + n),
                    NAMED(find_rows)(layout, next, block, columns, room + 2 * n));
  }
  free(room);
}
