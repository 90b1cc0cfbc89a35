/* The enriched basis on one cell at a time: its values, its matrices, and densities. */

typedef void Dgemm(const char *, const char *, const int *, const int *, const int *,
                   const double *, const double *, const int *, const double *, const int *,
                   const double *, double *, const int *, size_t, size_t);
static Dgemm *dgemm;

void use_blas(Dgemm *routine) { dgemm = routine; }

/* C[m][n] = op(A) op(B) + beta C. BLAS is column-major, so it gets the transposed product. */
static void multiply(const char *ops, int m, int n, int k, const void *A, int lda, const void *B,
                     int ldb, double beta, void *C, int ldc) {
  const double one = 1;
  dgemm(ops + 1, ops, &n, &m, &k, &one, B, &ldb, A, &lda, &beta, C, &ldc, 1, 1);
}

typedef struct {
  Int cells, points;
  const Int *start, *rule;             /* [cell] */
  const double *x, *weights;           /* [3][point], [point] */
  const double (*corners)[4][3];       /* [cell] */
  const double (*hat_gradients)[4][3]; /* [cell], of the barycentric coordinates */
  const double *const *hats;           /* [rule][4][point]: the barycentric coordinates */
} Quadrature;

/* A cell's rows are its Lagrange nodes, then the functions of each site linked to it. */
typedef struct {
  const Quadrature *quadrature;
  const Layout *layout;
  Int nodes;
  const double *const *lagrange; /* [rule][4][node][point], gradients on the reference cell */
  const double *node_hats;       /* [4][node] */
  const Int *link_start, *link_site;
  const double (*link_ramp)[4];
  const Table *const *site_table;
  const double (*site_centre)[3];
  const Int *value_start; /* [cell] */
  float *values;          /* for each cell: [4][enrichment function][point] */
} Basis;

static Int length(const Quadrature *q, Int cell) { return q->start[cell + 1] - q->start[cell]; }

#define EACH_CHUNK_OF(cell, q, first, n) EACH_CHUNK(first, n, q->start[cell], q->start[cell + 1])

/* out[component][row] for the Lagrange rows; a component takes `rows` lanes. */
static void expand_lagrange(const Basis *basis, Int cell, Int first, Int n, Int components,
                            Int rows, Lane *restrict out) {
  const Quadrature *q = basis->quadrature;
  Int stride = length(q, cell), plane = basis->nodes * stride;
  const double(*g)[3] = q->hat_gradients[cell] + 1;
  EACH(i, basis->nodes) {
    const double *N = basis->lagrange[q->rule[cell]] + i * stride + first - q->start[cell];
    EACH(p, n) out[i][p] = N[p];
    EACH(k, components - 1) {
      double a = g[0][k], b = g[1][k], c = g[2][k];
      EACH(p, n)
        out[(k + 1) * rows + i][p] = a * N[plane + p] + b * N[2 * plane + p] + c * N[3 * plane + p];
    }
  }
}

static float *stored(const Basis *basis, Int cell, Int first, Int component, Int function) {
  const Quadrature *q = basis->quadrature;
  Int functions = width(basis->layout, cell) - basis->nodes;
  return basis->values + basis->value_start[cell] + first - q->start[cell] +
         (component * functions + function) * length(q, cell);
}

/* out[component][row] for all of a cell's rows. */
static void expand(const Basis *basis, Int cell, Int first, Int n, Int components,
                   Lane *restrict out) {
  Int rows = width(basis->layout, cell);
  expand_lagrange(basis, cell, first, n, components, rows, out);
  EACH(k, components) EACH(f, rows - basis->nodes) {
    const float *values = stored(basis, cell, first, k, f);
    EACH(p, n) out[k * rows + basis->nodes + f][p] = values[p];
  }
}

/* A link's ramp at the points, and its gradient. */
static void evaluate_ramp(const Basis *basis, Int cell, Int link, Int first, Int n,
                          double *restrict ramp, double gradient[3]) {
  const Quadrature *q = basis->quadrature;
  const double *hats = q->hats[q->rule[cell]] + first - q->start[cell];
  Int stride = length(q, cell);
  EACH(p, n) ramp[p] = 0;
  EACH(k, 3) gradient[k] = 0;
  EACH(v, 4) if (basis->link_ramp[link][v]) {
    EACH(p, n) ramp[p] += hats[v * stride + p];
    EACH(k, 3) gradient[k] += q->hat_gradients[cell][v][k];
  }
}

/* out[component][function][node] for a site's functions. */
static void tabulate_at_nodes(const Basis *basis, Int cell, Int site, Int components,
                              Lane *scratch, double *out) {
  const Table *table = basis->site_table[site];
  EACH_CHUNK(first, n, 0, basis->nodes) {
    Lane x[3] = {0};
    EACH(v, 4) EACH(k, 3) EACH(i, n) x[k][i] +=
        basis->node_hats[v * basis->nodes + first + i] * basis->quadrature->corners[cell][v][k];
    tabulate(table, basis->site_centre[site], x[0], CHUNK, n, components, scratch);
    EACH(row, components * table->functions) EACH(i, n)
      out[row * basis->nodes + first + i] = scratch[row][i];
  }
}

/* Stores ramp * (f - If) and its gradient, where If is the Lagrange interpolant of f. */
void tabulate_enrichment(const Basis *basis) {
  const Quadrature *q = basis->quadrature;
  Int nodes = basis->nodes, widest = basis->layout->widest;
  Lane *N = allocate(4 * nodes), *f = allocate(4 * widest), *If = allocate(4 * widest), ramp;
  double *nodal = (double *)allocate(widest * nodes / CHUNK), slope[3];
  EACH(cell, q->cells) {
    Int functions = width(basis->layout, cell) - nodes, done = 0;
    if (!functions) continue;
    for (Int link = basis->link_start[cell]; link < basis->link_start[cell + 1]; link++) {
      tabulate_at_nodes(basis, cell, basis->link_site[link], VALUE, f, nodal + done * nodes);
      done += basis->site_table[basis->link_site[link]]->functions;
    }
    EACH_CHUNK_OF(cell, q, first, n) {
      expand_lagrange(basis, cell, first, n, GRADIENT, nodes, N);
      EACH(k, 4) multiply("NN", functions, n, nodes, nodal, nodes, N + k * nodes, CHUNK, 0,
                          If + k * functions, CHUNK);
      done = 0;
      for (Int link = basis->link_start[cell]; link < basis->link_start[cell + 1]; link++) {
        Int site = basis->link_site[link], F = basis->site_table[site]->functions;
        tabulate(basis->site_table[site], basis->site_centre[site], q->x + first, q->points, n,
                 GRADIENT, f);
        evaluate_ramp(basis, cell, link, first, n, ramp, slope);
        EACH(j, F) EACH(k, 4) {
          float *restrict out = stored(basis, cell, first, k, done + j);
          double product_rule = k ? slope[k - 1] : 0;
          EACH(p, n) out[p] = ramp[p] * (f[k * F + j][p] - If[k * functions + done + j][p]) +
                              product_rule * (f[j][p] - If[done + j][p]);
        }
        done += F;
      }
    }
  }
  free(N), free(f), free(If), free(nodal);
}

/* Both matrices, given products[a][b][i][j] of the reference cell for their Lagrange parts. */
void integrate_mass_and_kinetic(const Basis *basis, const double *products, double *mass,
                                double *kinetic) {
  const Quadrature *q = basis->quadrature;
  Int nodes = basis->nodes, widest = basis->layout->widest;
  Lane *B = allocate(4 * widest), *weighted = allocate(widest);
  EACH(cell, q->cells) {
    Int rows = width(basis->layout, cell), functions = rows - nodes;
    double *M = mass + basis->layout->matrix_start[cell], determinant = 0;
    double *K = kinetic + basis->layout->matrix_start[cell];
    EACH(p, length(q, cell)) determinant += 6 * q->weights[q->start[cell] + p];
    EACH(i, nodes) EACH(j, nodes) M[i * rows + j] = determinant * products[i * nodes + j];
    for (Int a = 1; a < 4; a++) for (Int b = 1; b < 4; b++) {
      const double *product = products + (4 * a + b) * nodes * nodes;
      double metric = 0;
      EACH(k, 3) metric += determinant / 2 * q->hat_gradients[cell][a][k] * q->hat_gradients[cell][b][k];
      EACH(i, nodes) EACH(j, nodes) K[i * rows + j] += metric * product[i * nodes + j];
    }
    if (functions) EACH_CHUNK_OF(cell, q, first, n) {
      expand(basis, cell, first, n, GRADIENT, B);
      EACH(k, 4) {
        EACH(f, functions) EACH(p, n)
          weighted[f][p] = (k ? 0.5 : 1) * q->weights[first + p] * B[k * rows + nodes + f][p];
        multiply("NT", functions, rows, n, weighted, CHUNK, B + k * rows, CHUNK, 1,
                 (k ? K : M) + nodes * rows, rows);
      }
    }
    EACH(i, nodes) for (Int j = nodes; j < rows; j++)
      M[i * rows + j] = M[j * rows + i], K[i * rows + j] = K[j * rows + i];
  }
  free(B), free(weighted);
}

/* matrices += integral of V u v + h . grad(u v), where potential[component][point] holds V, h. */
void add_potential(const Basis *basis, const double *potential, Int components, double *matrices) {
  const Quadrature *q = basis->quadrature;
  Int widest = basis->layout->widest;
  Lane *B = allocate(4 * widest), *weighted = allocate(widest), factor[4];
  double *half = (double *)allocate(widest * widest / CHUNK);
  EACH(cell, q->cells) {
    Int rows = width(basis->layout, cell);
    EACH_CHUNK_OF(cell, q, first, n) {
      expand(basis, cell, first, n, components, B);
      EACH(k, components) EACH(p, n)
        factor[k][p] = (k ? 1 : 0.5) * q->weights[first + p] * potential[k * q->points + first + p];
      EACH(i, rows) {
        EACH(p, n) weighted[i][p] = factor[0][p] * B[i][p];
        for (Int k = 1; k < components; k++)
          EACH(p, n) weighted[i][p] += factor[k][p] * B[k * rows + i][p];
      }
      multiply("NT", rows, rows, n, weighted, CHUNK, B, CHUNK, first > q->start[cell], half, rows);
    }
    double *matrix = matrices + basis->layout->matrix_start[cell];
    EACH(i, rows) EACH(j, rows) matrix[i * rows + j] += half[i * rows + j] + half[j * rows + i];
  }
  free(B), free(weighted), free(half);
}

static void gather_cell(const Layout *layout, Int cell, const double *block, Int columns,
                        double *out) {
  gather(layout->rows + layout->start[cell], width(layout, cell), block, columns, columns, out);
}

/* A cell's part of left right^T, multiplied out where that makes it cheaper to apply. */
typedef struct {
  Int rows, columns;
  double *left, *right, *product;
} Outer;

static Outer allocate_outer(const Layout *layout, Int columns) {
  Int factor = layout->widest * columns;
  double *memory = (double *)allocate((2 * factor + layout->widest * layout->widest) / CHUNK);
  return (Outer){0, columns, memory, memory + factor, memory + 2 * factor};
}

static void gather_outer(const Layout *layout, Int cell, const double *left, const double *right,
                         Outer *outer) {
  Int rows = outer->rows = width(layout, cell), m = outer->columns;
  gather_cell(layout, cell, left, m, outer->left);
  gather_cell(layout, cell, right, m, outer->right);
  if (2 * m >= rows)
    multiply("NT", rows, rows, m, outer->left, m, outer->right, m, 0, outer->product, rows);
}

static void apply_outer(const Outer *outer, const Lane *B, Int n, Lane *scratch, Lane *out) {
  Int rows = outer->rows, m = outer->columns;
  if (2 * m >= rows) {
    multiply("NN", rows, n, rows, outer->product, rows, B, CHUNK, 0, out, CHUNK);
  } else {
    multiply("TN", m, n, rows, outer->right, m, B, CHUNK, 0, scratch, CHUNK);
    multiply("NN", rows, n, m, outer->left, m, scratch, CHUNK, 0, out, CHUNK);
  }
}

/* density[component][point] = the sum of f psi^2 over the block's columns, and its gradient.
 * `weighted` is the block times f. */
void compute_density(const Basis *basis, const double *block, const double *weighted, Int columns,
                     Int components, double *restrict density) {
  const Quadrature *q = basis->quadrature;
  Int widest = basis->layout->widest;
  Lane *B = allocate(4 * widest), *DB = allocate(widest), *psi = allocate(widest);
  Outer D = allocate_outer(basis->layout, columns);
  EACH(cell, q->cells) {
    Int rows = width(basis->layout, cell);
    gather_outer(basis->layout, cell, weighted, block, &D);
    EACH_CHUNK_OF(cell, q, first, n) {
      expand(basis, cell, first, n, components, B);
      apply_outer(&D, B, n, psi, DB);
      EACH(k, components) {
        Lane sum = {0};
        EACH(i, rows) EACH(p, n) sum[p] += DB[i][p] * B[k * rows + i][p];
        EACH(p, n) density[k * q->points + first + p] = (k ? 2 : 1) * sum[p];
      }
    }
  }
  free(B), free(DB), free(psi), free(D.left);
}

/* out[column][component][point] = the block's functions. */
void evaluate_block(const Basis *basis, const double *block, Int columns, Int components,
                    double *out) {
  const Quadrature *q = basis->quadrature;
  Lane *B = allocate(4 * basis->layout->widest);
  double *x = (double *)allocate(basis->layout->widest * columns / CHUNK);
  EACH(cell, q->cells) {
    Int rows = width(basis->layout, cell);
    gather_cell(basis->layout, cell, block, columns, x);
    EACH_CHUNK_OF(cell, q, first, n) {
      expand(basis, cell, first, n, components, B);
      EACH(k, components) multiply("TN", columns, n, rows, x, columns, B + k * rows, CHUNK, 0,
                                   out + k * q->points + first, components * q->points);
    }
  }
  free(B), free(x);
}

/* out[row][function] += integral over some cells of the basis times a table's functions. */
void load_centred(const Basis *basis, const Table *table, const double *centre, const Int *cells,
                  Int n_cells, double *out) {
  const Quadrature *q = basis->quadrature;
  Int widest = basis->layout->widest, F = table->functions;
  Lane *B = allocate(widest), *f = allocate(F);
  double *sum = (double *)allocate(widest * F / CHUNK);
  EACH(index, n_cells) {
    Int cell = cells[index], rows = width(basis->layout, cell);
    EACH_CHUNK_OF(cell, q, first, n) {
      expand(basis, cell, first, n, VALUE, B);
      tabulate(table, centre, q->x + first, q->points, n, VALUE, f);
      EACH(j, F) EACH(p, n) f[j][p] *= q->weights[first + p];
      multiply("NT", rows, F, n, B, CHUNK, f, CHUNK, first > q->start[cell], sum, F);
    }
    scatter(basis->layout->rows + basis->layout->start[cell], rows, sum, F, F, out);
  }
  free(B), free(f), free(sum);
}

/* out[group][i][j] += the entries of the cells' matrices between two shared rows of one group.
 * A shared row's `place` is group * stride + i. */
void add_group_blocks(const Basis *basis, const float *matrices, Int first_shared, const Int *place,
                      Int stride, double *out) {
  EACH(cell, basis->layout->cells) {
    const Int n = width(basis->layout, cell), *rows = basis->layout->rows + basis->layout->start[cell];
    const float *matrix = matrices + basis->layout->matrix_start[cell];
    for (Int i = basis->nodes; i < n; i++) {
      Int row = place[rows[i] - first_shared], first = row - row % stride;
      for (Int j = basis->nodes; j < n; j++) {
        Int column = place[rows[j] - first_shared] - first;
        if (0 <= column && column < stride) out[row * stride + column] += matrix[i * n + j];
      }
    }
  }
}
