/* The two passes over the points in each self-consistent step: from a potential to its matrices,
 * and from orbitals to their density. Included once for each precision, `Real`. */

#define Strip NAMED(PointStrip)
#define Outer NAMED(OuterProduct)
#define EACH_SHARED_CELL(cell, basis) \
  for (Int cell = basis->first_cell; cell < basis->quadrature->cells; cell += basis->cell_step)
typedef Real Strip[CHUNK];

/* A density matrix, one cell at a time. It is either the cells' matrices, or two blocks'
 * left right^T, which is multiplied out where that makes it cheaper to apply. */
typedef struct {
  const Real *matrices, *blocks[2], *product;
  Int rows, columns;
  Real *left, *right, *spare;
} Outer;

static Outer NAMED(create_outer)(const Layout *layout, const Real *left, const Real *right,
                                 Int columns) {
  Int factor = layout->widest * columns;
  Real *memory = allocate_bytes((2 * factor + layout->widest * layout->widest) * sizeof(Real));
  return (Outer){0, {left, right}, 0, 0, columns, memory, memory + factor, memory + 2 * factor};
}

static void NAMED(gather_outer)(const Layout *layout, Int cell, Outer *outer) {
  Int rows = outer->rows = width(layout, cell), m = outer->columns;
  if (outer->matrices) {
    outer->product = outer->matrices + layout->matrix_start[cell];
    return;
  }
  NAMED(gather_cell)(layout, cell, outer->blocks[0], m, outer->left);
  NAMED(gather_cell)(layout, cell, outer->blocks[1], m, outer->right);
  outer->product = 2 * m >= rows ? outer->spare : 0;
  if (outer->product)
    NAMED(multiply)("NT", rows, rows, m, outer->left, m, outer->right, m, 0, outer->spare, rows);
}

static void NAMED(apply_outer)(const Outer *outer, const Strip *B, Int n, Strip *scratch,
                               Strip *out) {
  Int rows = outer->rows, m = outer->columns;
  if (outer->product) {
    NAMED(multiply)("NN", rows, n, rows, outer->product, rows, B, CHUNK, 0, out, CHUNK);
  } else {
    NAMED(multiply)("TN", m, n, rows, outer->right, m, B, CHUNK, 0, scratch, CHUNK);
    NAMED(multiply)("NN", rows, n, m, outer->left, m, scratch, CHUNK, 0, out, CHUNK);
  }
}

/* A Lagrange function, or a component of its gradient on the reference cell. */
static const Real *NAMED(shape)(const Basis *basis, Int cell, Int first, Int component, Int node) {
  const Quadrature *q = basis->quadrature;
  return basis->NAMED(lagrange)[q->rule[cell]] + first - q->start[cell] +
         (component * basis->nodes + node) * length(q, cell);
}

static void NAMED(copy_values)(const Basis *basis, Int cell, Int first, Int n, Strip *restrict B) {
  EACH(i, basis->nodes) memcpy(B[i], NAMED(shape)(basis, cell, first, 0, i), n * sizeof(Real));
  EACH(f, width(basis->layout, cell) - basis->nodes) {
    const float *values = stored(basis, cell, first, 0, f);
    EACH(p, n) B[basis->nodes + f][p] = values[p];
  }
}

/* All of a cell's functions, differentiated along an axis. */
static void NAMED(copy_slopes)(const Basis *basis, Int cell, Int first, Int n, Int axis,
                               Strip *restrict B) {
  const double(*g)[3] = basis->quadrature->hat_gradients[cell];
  Real a = g[1][axis], b = g[2][axis], c = g[3][axis];
  EACH(i, basis->nodes) {
    const Real *x = NAMED(shape)(basis, cell, first, 1, i);
    const Real *y = NAMED(shape)(basis, cell, first, 2, i);
    const Real *z = NAMED(shape)(basis, cell, first, 3, i);
    EACH(p, n) B[i][p] = a * x[p] + b * y[p] + c * z[p];
  }
  EACH(f, width(basis->layout, cell) - basis->nodes) {
    const float *values = stored(basis, cell, first, 1 + axis, f);
    EACH(p, n) B[basis->nodes + f][p] = values[p];
  }
}

/* matrices += integral of V u v + h . grad(u v) + t grad u . grad v / 2, where
 * potential[ingredient][point] holds V, h, t. */
void NAMED(add_potential)(const Basis *basis, const Border *border, const double *potential,
                          Int ingredients, double *matrices) {
  const Quadrature *q = basis->quadrature;
  Int widest = basis->layout->widest, nodes = basis->nodes;
  Int components = ingredients > TAU ? GRADIENT : ingredients;
  Strip *restrict B = allocate_bytes(widest * sizeof(Strip)), factor[4], pulled[3];
  Strip *restrict weighted = allocate_bytes(widest * sizeof(Strip));
  Real *half = allocate_bytes(widest * widest * sizeof(Real));
  double *whole = allocate_bytes(widest * widest * sizeof(double));
  EACH_SHARED_CELL(cell, basis) {
    Int rows = width(basis->layout, cell);
    EACH_CHUNK_OF(cell, q, first, n) {
      NAMED(copy_values)(basis, cell, first, n, B);
      EACH(k, components) EACH(p, n)
        factor[k][p] = (k ? 1 : 0.5) * q->weights[first + p] * potential[k * q->points + first + p];
      if (components == VALUE) {
        EACH(i, rows) EACH(p, n) weighted[i][p] = factor[0][p] * B[i][p];
      } else {
#define WEIGH(i, h, x, y, z)                           \
  EACH(p, n) weighted[i][p] = factor[0][p] * B[i][p] + \
                              (h)[0][p] * x[p] + (h)[1][p] * y[p] + (h)[2][p] * z[p]
        EACH(a, 3) {
          const double *g = q->hat_gradients[cell][1 + a];
          EACH(p, n) pulled[a][p] = g[0] * factor[1][p] + g[1] * factor[2][p] + g[2] * factor[3][p];
        }
        EACH(i, nodes) {
          const Real *x = NAMED(shape)(basis, cell, first, 1, i);
          const Real *y = NAMED(shape)(basis, cell, first, 2, i);
          const Real *z = NAMED(shape)(basis, cell, first, 3, i);
          WEIGH(i, pulled, x, y, z);
        }
        EACH(f, rows - nodes) {
          const float *x = stored(basis, cell, first, 1, f), *y = stored(basis, cell, first, 2, f);
          const float *z = stored(basis, cell, first, 3, f);
          WEIGH(nodes + f, factor + 1, x, y, z);
        }
#undef WEIGH
      }
      NAMED(multiply)("NT", rows, rows, n, weighted, CHUNK, B, CHUNK, first > q->start[cell], half,
                      rows);
      if (ingredients > TAU) EACH(axis, 3) {
        EACH(p, n) factor[0][p] = q->weights[first + p] * potential[TAU * q->points + first + p] / 4;
        NAMED(copy_slopes)(basis, cell, first, n, axis, B);
        EACH(i, rows) EACH(p, n) weighted[i][p] = factor[0][p] * B[i][p];
        NAMED(multiply)("NT", rows, rows, n, weighted, CHUNK, B, CHUNK, 1, half, rows);
      }
    }
    EACH(i, rows) EACH(j, rows) whole[i * rows + j] = half[i * rows + j] + half[j * rows + i];
    add_cell_matrix(basis, border, cell, whole, matrices);
  }
  free(B), free(weighted), free(half), free(whole);
}

/* density[ingredient][point] = a density matrix's density, its gradient, and tau. */
static void NAMED(expand_outer)(const Basis *basis, Outer D, Int ingredients,
                                double *restrict density) {
  const Quadrature *q = basis->quadrature;
  Int widest = basis->layout->widest, nodes = basis->nodes;
  Int components = ingredients > TAU ? GRADIENT : ingredients;
  Strip *B = allocate_bytes(3 * widest * sizeof(Strip)), *DB = B + widest, *psi = DB + widest;
  EACH_SHARED_CELL(cell, basis) {
    Int rows = width(basis->layout, cell);
    NAMED(gather_outer)(basis->layout, cell, &D);
    EACH_CHUNK_OF(cell, q, first, n) {
      Strip lagrange[4] = {0}, enriched[4] = {0};
      NAMED(copy_values)(basis, cell, first, n, B);
      NAMED(apply_outer)(&D, B, n, psi, DB);
      EACH(k, components) {
        EACH(i, nodes) {
          const Real *N = NAMED(shape)(basis, cell, first, k, i);
          EACH(p, n) lagrange[k][p] += DB[i][p] * N[p];
        }
        EACH(f, rows - nodes) {
          const float *values = stored(basis, cell, first, k, f);
          EACH(p, n) enriched[k][p] += DB[nodes + f][p] * values[p];
        }
      }
      const double(*g)[3] = q->hat_gradients[cell];
      EACH(p, n) density[first + p] = lagrange[0][p] + enriched[0][p];
      EACH(k, components - 1) EACH(p, n) density[(1 + k) * q->points + first + p] =
          2 * (enriched[1 + k][p] + g[1][k] * lagrange[1][p] + g[2][k] * lagrange[2][p] +
               g[3][k] * lagrange[3][p]);
      if (ingredients > TAU) {
        Strip squares = {0};
        EACH(axis, 3) {
          NAMED(copy_slopes)(basis, cell, first, n, axis, B);
          NAMED(apply_outer)(&D, B, n, psi, DB);
          EACH(i, rows) EACH(p, n) squares[p] += DB[i][p] * B[i][p];
        }
        EACH(p, n) density[TAU * q->points + first + p] = squares[p] / 2;
      }
    }
  }
  free(B), free(D.left);
}

/* For the sum of f psi^2 over the block's columns; `weighted` is the block times f. */
void NAMED(compute_density)(const Basis *basis, const Real *block, const Real *weighted,
                            Int columns, Int ingredients, double *density) {
  Outer D = NAMED(create_outer)(basis->layout, weighted, block, columns);
  NAMED(expand_outer)(basis, D, ingredients, density);
}

void NAMED(expand_density)(const Basis *basis, const Real *matrices, Int ingredients,
                           double *density) {
  NAMED(expand_outer)(basis, (Outer){matrices}, ingredients, density);
}

#undef EACH_SHARED_CELL
#undef Strip
#undef Outer
