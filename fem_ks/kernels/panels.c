/* Products with the parts of a molecule's matrices; see fem/enriched/panels.py and bordered.py. Included
 * once for each precision. */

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
    const Real *soon = C + k * width(strips, panel);
    const Real *end = soon + width(groups, next) * width(strips, next) * (next > panel);
    if (projects)
      NAMED(add_rows)(columns, 1, C, 1, k, NAMED(find_rows)(strips, panel, block, columns, here),
                      NAMED(find_rows)(groups, panel, sums, columns, across),
                      NAMED(find_rows)(strips, next, block, columns, ahead), soon, end);
    if (expands)
      NAMED(add_rows)(columns, 1, C, k, 1,
                      NAMED(find_rows)(groups, panel, factors, columns, across),
                      NAMED(find_rows)(strips, panel, out, columns, here),
                      NAMED(find_rows)(strips, next, out, columns, ahead), soon, projects ? soon : end);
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
                    NAMED(find_rows)(layout, next, block, columns, room + 2 * n), matrix, matrix);
  }
  free(room);
}
