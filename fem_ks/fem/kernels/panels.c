/* Products with the parts of a molecule's matrices; see fem/panels.py and fem/bordered.py. Included
 * once for each precision. */

/* out += C factors if it expands, and sums += C^T block if it projects. The few rows of those two
 * are padded once, so that each panel moves them in whole vectors. */
void NAMED(apply_panels)(const Border *panels, const Real *values, Int expands, Int projects,
                         Int columns, const Real *block, Real *out, const Real *factors,
                         Real *sums) {
  const Int vectors = NAMED(count_vectors)(columns), size = panels->rows->size;
  const Int count = panels->columns->size, bytes = vectors * VECTOR_BYTES;
  Vector *on_rows = allocate_bytes(panels->rows->widest * bytes);
  Vector *on_columns = allocate_bytes(panels->columns->widest * bytes);
  Vector *padded = allocate_bytes(2 * count * bytes), *totals = padded + count * vectors;
  if (expands) EACH(j, count) NAMED(gather_padded)(&j, 1, count, factors, columns, padded + j * vectors);
  EACH(panel, panels->rows->cells) {
    const Int m = width(panels->rows, panel), k = width(panels->columns, panel);
    if (!m || !k) continue;
    const Int *rows = panels->rows->rows + panels->rows->start[panel];
    const Int *places = panels->columns->rows + panels->columns->start[panel];
    const Real *C = values + panels->row_start[rows[0]];
    if (projects) {
      NAMED(gather_padded)(rows, m, size, block, columns, on_rows);
      NAMED(product)(k, vectors, m, C, 1, k, on_rows, on_columns);
      EACH(j, k) EACH(v, vectors) totals[places[j] * vectors + v] += on_columns[j * vectors + v];
    }
    if (expands) {
      EACH(j, k) EACH(v, vectors) on_columns[j * vectors + v] = padded[places[j] * vectors + v];
      NAMED(product)(m, vectors, k, C, k, 1, on_columns, on_rows);
      NAMED(scatter_padded)(rows, m, size, on_rows, columns, out);
    }
  }
  if (projects) EACH(j, count) NAMED(scatter_padded)(&j, 1, count, totals + j * vectors, columns, sums);
  free(on_rows), free(on_columns), free(padded);
}

/* out += A block, where each cell's part of A is a multiple of one symmetric matrix. */
void NAMED(apply_multiples)(const Layout *layout, const Real *matrix, Int n, const Real *factors,
                            const Real *block, Int columns, Real *out) {
  const Int vectors = NAMED(count_vectors)(columns);
  Vector *x = allocate_bytes(2 * n * vectors * VECTOR_BYTES), *y = x + n * vectors;
  EACH(visit, layout->cells) {
    const Int cell = layout->order[visit], *rows = layout->rows + layout->start[cell];
    if (width(layout, cell) != n) abort();
    NAMED(gather_padded)(rows, n, layout->size, block, columns, x);
    EACH(i, n * vectors) x[i] *= factors[cell];
    NAMED(product)(n, vectors, n, matrix, 1, n, x, y);
    NAMED(scatter_padded)(rows, n, layout->size, y, columns, out);
  }
  free(x);
}
