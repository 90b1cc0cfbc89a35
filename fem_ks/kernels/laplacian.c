/* Products with a Lagrange space's stiffness and mass, from the reference cell's tables alone.
 * Included once for each precision, `Real`. */

/* out += A block, where each cell's matrix is a sum of the `products` that is formed as needed. */
void NAMED(apply_sums)(const Layout *layout, const Real *products, Int nodes, const Real *factors,
                       const Real *block, Int columns, Real *out) {
  enum { CELLS = 2 * TILE_ROWS };
  EACH(cell, layout->cells) if (width(layout, cell) != nodes) abort();
  const Int vectors = NAMED(count_vectors)(columns), ld = pad(nodes * nodes);
  Real *table = allocate_bytes((10 + CELLS) * ld * sizeof(Real)), *A = table + 10 * ld;
  Vector *x = allocate_bytes(2 * nodes * vectors * VECTOR_BYTES), *y = x + nodes * vectors;
  EACH(k, 10) memcpy(table + k * ld, products + k * nodes * nodes, nodes * nodes * sizeof(Real));
  for (Int first = 0; first < layout->cells; first += CELLS) {
    const Int n = layout->cells - first < CELLS ? layout->cells - first : CELLS;
    const Int *cells = layout->order + first;
    Real own[CELLS][10] = {0};
    EACH(c, n) EACH(k, 10) own[c][k] = factors[10 * cells[c] + k];
    const Factor left = {own[0], 10, 1}, right = {table, LANES, ld};
    NAMED(multiply_tiles)(SET, n, ld, 10, left, right, A, ld, 0);
    EACH(c, n) {
      const Int *rows = layout->rows + cells[c] * nodes;
      NAMED(gather_padded)(rows, nodes, layout->size, block, columns, x);
      NAMED(product)(nodes, vectors, nodes, A + c * ld, 1, nodes, x, y);
      NAMED(scatter_padded)(rows, nodes, layout->size, y, columns, out);
    }
  }
  free(table), free(x);
}

/* Multiplies each of a gradient's three expansions by its cell's symmetric matrix, in place. */
static void NAMED(apply_weights)(const float (*weights)[BATCH], Int terms, Real (*jet)[BATCH],
                                Real (*scratch)[BATCH]) {
  memcpy(scratch, jet, 3 * terms * sizeof *jet);
  EACH(i, terms) {
    Real sums[3][BATCH], own[3][BATCH];
    EACH(a, 3) EACH(c, BATCH) {
      own[a][c] = scratch[a * terms + i][c];
      sums[a][c] = weights[i][c] * own[a][c];
    }
    EACH(j, i) UNROLLED EACH(a, 3) {
      Real *restrict earlier = jet[a * terms + j];
      const Real *restrict other = scratch[a * terms + j];
      const float *restrict w = weights[j];
      EACH(c, BATCH) sums[a][c] += w[c] * other[c], earlier[c] += w[c] * own[a][c];
    }
    EACH(a, 3) EACH(c, BATCH) jet[a * terms + i][c] = sums[a][c];
    weights += i + 1;
  }
}

/* Likewise for one vector, by way of its gradient. Each lane has its own cell. */
void NAMED(apply_laplacian)(const Layout *layout, const Real *slopes, Int terms, const Real *mass,
                            Int nodes, Int has_mass, const Real *factors, const float *weights,
                            Int batches, Int pairs, const Real *block, Real *out) {
  enum { CELLS = BATCH };
  if (batches && 2 * pairs != terms * (terms + 1)) abort();
  EACH(cell, layout->cells) if (width(layout, cell) != nodes) abort();
  const Int count = 3 * terms, side = pad(count > nodes ? count : nodes);
  Real *G = allocate_bytes((2 * pad(nodes) + 3 * CELLS) * side * sizeof(Real));
  Real *M = G + side * pad(nodes);
  Real(*x)[CELLS] = (void *)(M + side * pad(nodes));
  Real(*y)[CELLS] = x + side, (*jet)[CELLS] = y + side;
  memcpy(G, slopes, count * nodes * sizeof(Real)), memcpy(M, mass, nodes * nodes * sizeof(Real));
  const Factor on_nodes = {x[0], LANES, CELLS}, on_terms = {jet[0], LANES, CELLS};
  for (Int first = 0; first < layout->cells; first += CELLS) {
    const Int n = layout->cells - first < CELLS ? layout->cells - first : CELLS;
    const Int *rows = layout->rows + first * nodes;
    Real metric[10][CELLS] = {0};
    EACH(c, n) EACH(k, 10) metric[k][c] = factors[10 * (first + c) + k];
    EACH(c, n) EACH(i, nodes) x[i][c] = block[rows[c * nodes + i]];
    NAMED(multiply_tiles)(SET, count, n, nodes, (Factor){G, nodes, 1}, on_nodes, jet[0], CELLS, 0);
    if (first < batches * CELLS)
      NAMED(apply_weights)((const void *)(weights + first * pairs), terms, jet, y);
    EACH(j, terms) EACH_VECTOR(c, n) {
      Vector flux[3] = {0};
      EACH(a, 3) EACH(b, 3) flux[a] += AT(metric[1 + 3 * a + b] + c) * AT(jet[b * terms + j] + c);
      EACH(a, 3) AT(jet[a * terms + j] + c) = flux[a];
    }
    NAMED(multiply_tiles)(SET, nodes, n, count, (Factor){G, 1, nodes}, on_terms, y[0], CELLS, 0);
    if (has_mass) {
      EACH(i, nodes) EACH_VECTOR(c, n) AT(x[i] + c) *= AT(metric[0] + c);
      NAMED(multiply_tiles)(ADD, nodes, n, nodes, (Factor){M, nodes, 1}, on_nodes, y[0], CELLS, 0);
    }
    EACH(c, n) EACH(i, nodes) out[rows[c * nodes + i]] += y[i][c];
  }
  free(G);
}
