/* The two passes over the points in each self-consistent step: from a potential to its matrices,
 * and from orbitals to their density. Included once for each precision, `Real`. */

#define Strip NAMED(PointStrip)
#define Ensemble NAMED(CellEnsemble)
#define EACH_SHARED_CELL(cell, basis) \
  for (Int cell = basis->first_cell; cell < basis->quadrature->cells; cell += basis->cell_step)
typedef Real Strip[CHUNK];

/* The Lagrange functions, or a component of their gradients on the reference cell. */
static Factor NAMED(shapes)(const Basis *basis, Int cell, Int first, Int component) {
  const Quadrature *q = basis->quadrature;
  const Int stride = pad(length(q, cell));
  const Real *table = basis->NAMED(lagrange)[q->rule[cell]] + first - q->start[cell];
  return (Factor){table + component * basis->nodes * stride, LANES, stride};
}

static void NAMED(copy_values)(const Basis *basis, Int cell, Int first, Int n, Strip *restrict B) {
  const Factor N = NAMED(shapes)(basis, cell, first, 0);
  const float *values = stored(basis, cell, first, n, 0);
  const Int nodes = basis->nodes, functions = width(basis->layout, cell) - nodes;
  EACH_VECTOR(p, n) {
    EACH(i, nodes) AT(B[i] + p) = AT(N.at + i * N.inner + p);
    EACH(f, functions) AT(B[nodes + f] + p) = NAMED(widen)(values + f * n + p);
  }
}

static void NAMED(weigh)(const Real *scale, const Strip *B, Int rows, Int n, Strip *restrict out) {
  EACH(i, rows) EACH_VECTOR(p, n) AT(out[i] + p) = AT(scale + p) * AT(B[i] + p);
}

/* out[row] = scale B[row] + h . grad B[row], for all of a cell's functions; `factors` holds the
 * scale and then h. */
static void NAMED(weigh_slopes)(const Basis *basis, Int cell, Int first, Int n,
                                const Strip *factors, const Strip *B, Strip *restrict out) {
  const Int nodes = basis->nodes, functions = width(basis->layout, cell) - nodes;
  const Factor N = NAMED(shapes)(basis, cell, first, 1);
  const float *slopes = stored(basis, cell, first, n, 1);
  const double(*g)[3] = basis->quadrature->hat_gradients[cell] + 1;
  EACH_VECTOR(p, n) {
    Vector scale = AT(factors[0] + p), h[3], pulled[3] = {0};
    EACH(k, 3) h[k] = AT(factors[1 + k] + p);
    EACH(a, 3) EACH(k, 3) pulled[a] += (Real)g[a][k] * h[k];
    EACH(i, nodes) {
      Vector sum = scale * AT(B[i] + p);
      EACH(a, 3) sum += pulled[a] * AT(N.at + (a * nodes + i) * N.inner + p);
      AT(out[i] + p) = sum;
    }
    EACH(f, functions) {
      Vector sum = scale * AT(B[nodes + f] + p);
      EACH(k, 3) sum += h[k] * NAMED(widen)(slopes + (k * functions + f) * n + p);
      AT(out[nodes + f] + p) = sum;
    }
  }
}

/* All of a cell's functions, differentiated along an axis. */
static void NAMED(differentiate)(const Basis *basis, Int cell, Int first, Int n, Int axis,
                                 const Strip *B, Strip *out) {
  Strip factors[4] = {0};
  EACH(p, n) factors[1 + axis][p] = 1;
  NAMED(weigh_slopes)(basis, cell, first, n, factors, B, out);
}

/* matrices += integral of V u v + h . grad(u v) + t grad u . grad v / 2, where
 * potential[ingredient][point] holds V, h, t. */
void NAMED(add_potential)(const Basis *basis, const Border *border, const double *potential,
                          Int ingredients, double *matrices) {
  const Quadrature *q = basis->quadrature;
  const Int widest = pad(basis->layout->widest);
  const Int components = ingredients > TAU ? GRADIENT : ingredients;
  Strip *B = allocate_bytes(3 * widest * sizeof(Strip)), factors[4] = {0};
  Strip *weighted = B + widest, *slopes = weighted + widest;
  Real *half = allocate_bytes(widest * (2 * widest + CHUNK) * sizeof(Real));
  Real *room = half + widest * widest;
  double *whole = allocate_bytes(widest * widest * sizeof(double));
  Int *places = allocate_bytes(widest * widest * sizeof(Int));
  const Factor left = {weighted[0], CHUNK, 1};
  EACH_SHARED_CELL(cell, basis) {
    const Int rows = width(basis->layout, cell), ld = pad(rows);
    const Int count = list_places(basis, border, cell, places);
    EACH_CHUNK_OF(cell, q, first, n) {
      const double *w = q->weights + first, *V = potential + first;
      Stream coming = follow(basis, cell, first, n, ingredients);
      if (first + n == q->start[cell + 1])
        coming.array = matrices, coming.places = places, coming.count = count;
      NAMED(copy_values)(basis, cell, first, n, B);
      EACH(k, components) EACH(p, n) factors[k][p] = (k ? 1 : 0.5) * w[p] * V[k * q->points + p];
      if (components == GRADIENT) NAMED(weigh_slopes)(basis, cell, first, n, factors, B, weighted);
      else NAMED(weigh)(factors[0], B, rows, n, weighted);
      NAMED(multiply_tiles)(first > q->start[cell] ? ADD : SET, rows, rows, n, left,
                            NAMED(transpose)(B[0], CHUNK, rows, n, room), half, ld, &coming);
      if (ingredients > TAU) EACH(axis, 3) {
        EACH(p, n) factors[0][p] = w[p] * V[TAU * q->points + p] / 4;
        NAMED(differentiate)(basis, cell, first, n, axis, B, slopes);
        NAMED(weigh)(factors[0], slopes, rows, n, weighted);
        NAMED(multiply_tiles)(ADD, rows, rows, n, left,
                              NAMED(transpose)(slopes[0], CHUNK, rows, n, room), half, ld, 0);
      }
    }
    Factor other = NAMED(transpose)(half, ld, rows, rows, room);
    EACH(i, rows) EACH_VECTOR(j, rows) {
      Vector sum = AT(half + i * ld + j) + AT(other.at + j * ld + i * LANES);
      EACH(lane, LANES) whole[i * ld + j + lane] = sum[lane];
    }
    add_cell_matrix(basis, border, cell, places, whole, ld, matrices);
  }
  free(B), free(half), free(whole), free(places);
}

/* A density matrix on one cell: D, or X diag(f) X^T if that is cheaper to apply. */
typedef struct {
  Int rows, columns, is_whole;
  Real *D, *X, *f, *room;
} Ensemble;

/* Takes a cell's part of the cells' matrices if there are any, and else of the states. */
static void NAMED(gather_ensemble)(const Basis *basis, Int cell, const double *matrices,
                                   const Occupied *states, Ensemble *e) {
  const Layout *layout = basis->layout;
  const Int rows = e->rows = width(layout, cell), ld = pad(rows), m = e->columns;
  const Int points = length(basis->quadrature, cell);
  e->is_whole = matrices || rows * (points + 0.7 * m) < 2 * m * points;
  if (matrices) {
    const double *own = matrices + layout->matrix_start[cell];
    EACH(i, rows) EACH(j, rows) e->D[i * ld + j] = own[i * rows + j];
    return;
  }
  EACH(i, rows) {
    const Int row = layout->rows[layout->start[cell] + i];
    Real *restrict x = e->X + i * pad(m);
    if (states->singles) EACH(j, m) x[j] = states->single[row * states->singles + j];
    else EACH(j, m) x[j] = states->block[row * states->doubles + j];
  }
  if (!e->is_whole) return;
  Factor right = NAMED(transpose)(e->X, pad(m), rows, m, e->room);
  EACH_VECTOR(i, rows) EACH(j, m) AT(e->room + i * pad(m) + j * LANES) *= e->f[j];
  NAMED(multiply_tiles)(LOWER, rows, rows, m, (Factor){e->X, pad(m), 1}, right, e->D, ld, 0);
  NAMED(mirror)(e->D, ld, rows, e->room);
}

static void NAMED(apply_ensemble)(const Ensemble *e, const Strip *B, Int n, Strip *out,
                                  Stream *coming) {
  const Int rows = e->rows, m = e->columns;
  Factor D = {e->D, pad(rows), 1}, right = {B[0], LANES, CHUNK}, psi = {e->room, LANES, CHUNK};
  if (e->is_whole) {
    NAMED(multiply_tiles)(SET, rows, n, rows, D, right, out[0], CHUNK, coming);
    return;
  }
  NAMED(multiply_tiles)(SET, m, n, rows, (Factor){e->X, 1, pad(m)}, right, e->room, CHUNK, coming);
  EACH(j, m) EACH_VECTOR(p, n) AT(e->room + j * CHUNK + p) *= e->f[j];
  NAMED(multiply_tiles)(SET, rows, n, m, (Factor){e->X, pad(m), 1}, psi, out[0], CHUNK, coming);
}

/* out[k] = the sum over a cell's functions of DB times the k-th component of their gradients. */
static void NAMED(contract_slopes)(const Basis *basis, Int cell, Int first, Int n, const Strip *DB,
                                   Strip *restrict out) {
  const Int nodes = basis->nodes, functions = width(basis->layout, cell) - nodes;
  const Factor N = NAMED(shapes)(basis, cell, first, 1);
  const float *slopes = stored(basis, cell, first, n, 1);
  const double(*g)[3] = basis->quadrature->hat_gradients[cell] + 1;
  EACH_VECTOR(p, n) {
    Vector lagrange[3] = {0}, sum[3] = {0};
    EACH(i, nodes) EACH(a, 3)
      lagrange[a] += AT(DB[i] + p) * AT(N.at + (a * nodes + i) * N.inner + p);
    EACH(f, functions) EACH(k, 3)
      sum[k] += AT(DB[nodes + f] + p) * NAMED(widen)(slopes + (k * functions + f) * n + p);
    EACH(a, 3) EACH(k, 3) sum[k] += (Real)g[a][k] * lagrange[a];
    EACH(k, 3) AT(out[k] + p) = sum[k];
  }
}

/* out += the sum of the products of two sets of strips. */
static void NAMED(add_products)(const Strip *A, const Strip *B, Int rows, Int n, Real *out) {
  EACH(i, rows) EACH_VECTOR(p, n) AT(out + p) += AT(A[i] + p) * AT(B[i] + p);
}

/* density[ingredient][point] = a density matrix's density, its gradient, and tau. */
static void NAMED(expand_ensemble)(const Basis *basis, const double *matrices,
                                   const Occupied *states, Int ingredients, double *density) {
  static const double FACTORS[] = {1, 2, 2, 2, 0.5};
  const Quadrature *q = basis->quadrature;
  const Int widest = pad(basis->layout->widest), m = states ? states->count : 0, most = pad(m + 1);
  Strip *B = allocate_bytes(3 * widest * sizeof(Strip)), *DB = B + widest, *slopes = DB + widest;
  Real *D = allocate_bytes((widest * widest + (2 * widest + CHUNK + 1) * most) * sizeof(Real));
  Real *X = D + widest * widest, *f = X + widest * most;
  Ensemble ensemble = {.columns = m, .D = D, .X = X, .f = f, .room = f + most};
  EACH(j, m) f[j] = states->occupations[j];
  EACH_SHARED_CELL(cell, basis) {
    const Int rows = width(basis->layout, cell);
    NAMED(gather_ensemble)(basis, cell, matrices, states, &ensemble);
    EACH_CHUNK_OF(cell, q, first, n) {
      Strip sums[5] = {0};
      Stream coming = follow(basis, cell, first, n, ingredients);
      NAMED(copy_values)(basis, cell, first, n, B);
      NAMED(apply_ensemble)(&ensemble, B, n, DB, &coming);
      NAMED(add_products)(DB, B, rows, n, sums[0]);
      if (ingredients > VALUE) NAMED(contract_slopes)(basis, cell, first, n, DB, sums + 1);
      if (ingredients > TAU) EACH(axis, 3) {
        NAMED(differentiate)(basis, cell, first, n, axis, B, slopes);
        NAMED(apply_ensemble)(&ensemble, slopes, n, DB, 0);
        NAMED(add_products)(DB, slopes, rows, n, sums[TAU]);
      }
      EACH(k, ingredients) EACH(p, n) density[k * q->points + first + p] = FACTORS[k] * sums[k][p];
    }
  }
  free(B), free(D);
}

void NAMED(compute_density)(const Basis *basis, const Occupied *states, Int ingredients,
                            double *density) {
  NAMED(expand_ensemble)(basis, 0, states, ingredients, density);
}

void NAMED(expand_density)(const Basis *basis, const double *matrices, Int ingredients,
                           double *density) {
  NAMED(expand_ensemble)(basis, matrices, 0, ingredients, density);
}

#undef EACH_SHARED_CELL
#undef Strip
#undef Ensemble
