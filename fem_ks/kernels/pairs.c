/* Products of two orbitals, between the points and a basis, in single precision. A product exists
 * for one chunk of points at a time. */

typedef float Strip[CHUNK];

/* out[column][point] = the block's functions. */
void evaluate_values(const Basis *basis, const float *block, Int columns, float *out) {
  const Quadrature *q = basis->quadrature;
  Strip *B = allocate_bytes(basis->layout->widest * sizeof(Strip));
  float *x = allocate_bytes(basis->layout->widest * columns * sizeof(float));
  EACH(cell, q->cells) {
    gather_cell_single(basis->layout, cell, block, columns, x);
    EACH_CHUNK_OF(cell, q, first, n) {
      copy_values_single(basis, cell, first, n, B);
      multiply_single("TN", columns, n, width(basis->layout, cell), x, columns, B, CHUNK, 0,
                      out + first, q->points);
    }
  }
  free(B), free(x);
}

static void copy_weighted(const Basis *basis, Int cell, Int first, Int n, Strip *restrict B) {
  Strip weights;
  EACH(p, n) weights[p] = basis->quadrature->weights[first + p];
  copy_values_single(basis, cell, first, n, B);
  EACH(i, width(basis->layout, cell)) EACH(p, n) B[i][p] *= weights[p];
}

/* out[row][column] += integral of the basis times values[column][point]. */
void load_values(const Basis *basis, const float *values, Int columns, float *out) {
  const Quadrature *q = basis->quadrature;
  const Layout *layout = basis->layout;
  Strip *B = allocate_bytes(layout->widest * sizeof(Strip));
  float *sum = allocate_bytes(layout->widest * columns * sizeof(float));
  EACH(cell, q->cells) {
    Int rows = width(layout, cell);
    EACH_CHUNK_OF(cell, q, first, n) {
      copy_weighted(basis, cell, first, n, B);
      multiply_single("NT", rows, columns, n, B, CHUNK, values + first, q->points,
                      first > q->start[cell], sum, columns);
    }
    scatter_single(layout->rows + layout->start[cell], rows, sum, columns, out);
  }
  free(B), free(sum);
}

/* Lists the pairs that matter in a cell, and gives their number. */
static Int list_active(const Pairs *batch, Int cell, Int *active) {
  Int count = 0;
  EACH(k, batch->pairs) if (batch->is_active[cell * batch->pairs + k]) active[count++] = k;
  return count;
}

/* out[row][pair] += integral of the basis times the pair's product. */
void load_pairs(const Pairs *batch, float *restrict out) {
  const Basis *basis = batch->basis;
  const Quadrature *q = basis->quadrature;
  const Layout *layout = basis->layout;
  Strip *B = allocate_bytes(layout->widest * sizeof(Strip));
  Strip *restrict products = allocate_bytes(batch->pairs * sizeof(Strip));
  float *sum = allocate_bytes(layout->widest * batch->pairs * sizeof(float));
  Int *active = allocate_bytes(batch->pairs * sizeof(Int));
  EACH(cell, q->cells) {
    Int rows = width(layout, cell), m = list_active(batch, cell, active);
    if (!m) continue;
    EACH_CHUNK_OF(cell, q, first, n) {
      copy_weighted(basis, cell, first, n, B);
      EACH(k, m) {
        const float *left = batch->values + batch->members[active[k]][0] * q->points + first;
        const float *right = batch->values + batch->members[active[k]][1] * q->points + first;
        EACH(p, n) products[k][p] = left[p] * right[p];
      }
      multiply_single("NT", rows, m, n, B, CHUNK, products, CHUNK, first > q->start[cell], sum, m);
    }
    EACH(i, rows) {
      float *row = out + layout->rows[layout->start[cell] + i] * batch->pairs;
      if (m == batch->pairs) EACH(k, m) row[k] += sum[i * m + k];
      else EACH(k, m) row[active[k]] += sum[i * m + k];
    }
  }
  free(B), free(products), free(sum), free(active);
}

/* For each pair (i, j) with the potential V: images[i] -= shares[j] V psi_j, and likewise for j. */
void apply_pairs(const Pairs *batch, const float *potentials, const double *shares,
                 float *restrict images) {
  const Basis *basis = batch->basis;
  const Quadrature *q = basis->quadrature;
  const Layout *layout = basis->layout;
  Strip *B = allocate_bytes(layout->widest * sizeof(Strip));
  Strip *restrict V = allocate_bytes(batch->pairs * sizeof(Strip));
  float *x = allocate_bytes(layout->widest * batch->pairs * sizeof(float));
  Int *active = allocate_bytes(batch->pairs * sizeof(Int));
  EACH(cell, q->cells) {
    Int rows = width(layout, cell), m = list_active(batch, cell, active);
    if (!m) continue;
    EACH(i, rows) {
      const float *row = potentials + layout->rows[layout->start[cell] + i] * batch->pairs;
      if (m == batch->pairs) EACH(k, m) x[i * m + k] = row[k];
      else EACH(k, m) x[i * m + k] = row[active[k]];
    }
    EACH_CHUNK_OF(cell, q, first, n) {
      copy_values_single(basis, cell, first, n, B);
      multiply_single("TN", m, n, rows, x, m, B, CHUNK, 0, V, CHUNK);
      EACH(k, m) {
        const Int *pair = batch->members[active[k]];
        EACH(side, pair[0] == pair[1] ? 1 : 2) {
          const float *source = batch->values + pair[side] * q->points + first;
          float *image = images + pair[1 - side] * q->points + first, share = shares[pair[side]];
          EACH(p, n) image[p] -= share * V[k][p] * source[p];
        }
      }
    }
  }
  free(B), free(V), free(x), free(active);
}
