/* The inner loops of linalg/inverse/dissection.py. */

/* front[place[i]][place[j]] += the entries of some cells' matrices. */
void assemble_front(const Layout *layout, const double *matrices, const Int *cells, Int n_cells,
                    const Int *place, Int size, double *restrict front) {
  Int *places = allocate_bytes(layout->widest * sizeof(Int));
  EACH(index, n_cells) {
    Int cell = cells[index], n = width(layout, cell);
    const double *matrix = matrices + layout->matrix_start[cell];
    EACH(i, n) {
      places[i] = place[layout->rows[layout->start[cell] + i]];
      if (places[i] < 0 || places[i] >= size) abort();
    }
    EACH(i, n) EACH(j, n) front[places[i] * size + places[j]] += matrix[i * n + j];
  }
  free(places);
}

/* Multiplies a block by the inverse of the Cholesky factor, or by its transpose, in place. A front's
 * pivots are its first rows, and its matrix has a column for each. */
void sweep_fronts(const Fronts *fronts, Int transposed, Int skips_zeros, Int columns,
                  float *block) {
  const Layout *layout = fronts->layout;
  float *x = allocate_bytes(layout->widest * columns * sizeof(float));
  float *y = allocate_bytes(layout->widest * columns * sizeof(float));
  EACH(step, layout->cells) {
    Int front = transposed ? layout->cells - 1 - step : step;
    Int n = width(layout, front), k = fronts->pivots[front];
    const Int *rows = layout->rows + layout->start[front];
    const float *matrix = fronts->matrices[front];
    gather_single(rows, k, block, columns, x);
    Int first = 0;
    while (first < k * columns && x[first] == 0) first++;
    if (skips_zeros && first == k * columns) continue;
    if (transposed) {
      gather_single(rows + k, n - k, block, columns, x + k * columns);
      multiply_single("TN", k, columns, n, matrix, k, x, columns, 0, y, columns);
    } else {
      multiply_single("NN", n, columns, k, matrix, k, x, columns, 0, y, columns);
      scatter_single(rows + k, n - k, y + k * columns, columns, block);
    }
    EACH(i, k) memcpy(block + rows[i] * columns, y + i * columns, columns * sizeof(float));
  }
  free(x), free(y);
}
