/* The cells' inverses in linalg/inverse/schwarz.py. */

/* sums += each cell's block of the matrices' sum. `neighbours` has the cells that touch each. */
void add_up_blocks(const Layout *layout, const Layout *neighbours, const float *matrices,
                   float *sums) {
  Int *place = allocate_bytes(layout->size * sizeof(Int)); /* in this cell, counted from 1 */
  Int *here = allocate_bytes(2 * (layout->widest + 1) * sizeof(Int));
  Int *there = here + layout->widest + 1;
  EACH(cell, layout->cells) {
    const Int *rows = layout->rows + layout->start[cell], n = width(layout, cell);
    float *sum = sums + layout->matrix_start[cell];
    EACH(i, n) place[rows[i]] = i + 1;
    for (Int k = neighbours->start[cell]; k < neighbours->start[cell + 1]; k++) {
      const Int other = neighbours->rows[k], m = width(layout, other);
      const float *A = matrices + layout->matrix_start[other];
      Int common = 0;
      EACH(j, m) {
        here[common] = place[layout->rows[layout->start[other] + j]] - 1, there[common] = j;
        common += here[common] >= 0;
      }
      EACH(i, common) EACH(j, common) sum[here[i] * n + here[j]] += A[there[i] * m + there[j]];
    }
    EACH(i, n) place[rows[i]] = 0;
  }
  free(place), free(here);
}

/* Inverts positive definite matrices in place, by Gauss and Jordan. */
void invert_blocks(const Layout *layout, float *matrices) {
  const Int vectors = count_vectors_single(layout->widest), step = vectors * LANES;
  Vector *rows = allocate_bytes(layout->widest * vectors * VECTOR_BYTES);
  float *B = (float *)rows, *factors = allocate_bytes(layout->widest * sizeof(float));
  EACH(cell, layout->cells) {
    const Int n = width(layout, cell);
    float *A = matrices + layout->matrix_start[cell];
    EACH(i, n) memcpy(B + i * step, A + i * n, n * sizeof(float));
    EACH(k, n) {
      EACH(i, n) factors[i] = B[i * step + k], B[i * step + k] = i == k;
      EACH(v, vectors) {
        const Vector pivot = rows[k * vectors + v] / factors[k];
        EACH(i, n) rows[i * vectors + v] -= factors[i] * pivot;
        rows[k * vectors + v] = pivot;
      }
    }
    EACH(i, n) memcpy(A + i * n, B + i * step, n * sizeof(float));
  }
  free(rows), free(factors);
}
