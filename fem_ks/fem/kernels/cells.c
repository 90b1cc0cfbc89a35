/* The enriched basis on one cell at a time: its values, and integrals that are needed once. */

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

/* Adds a cell's symmetric matrix to the cells' whole ones, or to their Lagrange blocks and a border. */
static void add_cell_matrix(const Basis *basis, const Border *border, Int cell,
                            const double *restrict A, double *restrict matrices) {
  const Int rows = width(basis->layout, cell), nodes = basis->nodes;
  if (!border->rows->cells) {
    EACH(i, rows * rows) matrices[basis->layout->matrix_start[cell] + i] += A[i];
    return;
  }
  EACH(i, nodes) EACH(j, nodes) matrices[(cell * nodes + i) * nodes + j] += A[i * rows + j];
  EACH(i, rows) {
    const Int row = basis->layout->rows[basis->layout->start[cell] + i];
    const Int *site_start = border->site_start + border->panel[row] * border->sites;
    const double *own = A + i * rows + nodes, share = i < nodes ? 1 : 0.5;
    for (Int link = basis->link_start[cell]; link < basis->link_start[cell + 1]; link++) {
      double *entries = matrices + border->row_start[row] + site_start[border->link_site[link]];
      EACH(f, basis->site_table[basis->link_site[link]]->functions) entries[f] += share * *own++;
    }
  }
}

/* Both matrices, given products[a][b][i][j] of the reference cell for their Lagrange parts. */
void integrate_mass_and_kinetic(const Basis *basis, const Border *border, const double *products,
                                double *mass, double *kinetic) {
  const Quadrature *q = basis->quadrature;
  Int nodes = basis->nodes, widest = basis->layout->widest;
  Lane *B = allocate(4 * widest), *weighted = allocate(widest);
  double *M = allocate_bytes(2 * widest * widest * sizeof(double));
  EACH(cell, q->cells) {
    Int rows = width(basis->layout, cell), functions = rows - nodes;
    double *K = M + rows * rows, determinant = 0;
    memset(M, 0, 2 * rows * rows * sizeof(double));
    EACH(p, length(q, cell)) determinant += 6 * q->weights[q->start[cell] + p];
    EACH(i, nodes) EACH(j, nodes) M[i * rows + j] = determinant * products[i * nodes + j];
    for (Int a = 1; a < 4; a++) for (Int b = 1; b < 4; b++) {
      const double *product = products + (4 * a + b) * nodes * nodes;
      double metric = 0;
      EACH(k, 3) metric += q->hat_gradients[cell][a][k] * q->hat_gradients[cell][b][k];
      metric *= determinant / 2;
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
    add_cell_matrix(basis, border, cell, M, mass), add_cell_matrix(basis, border, cell, K, kinetic);
  }
  free(B), free(weighted), free(M);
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
    scatter(basis->layout->rows + basis->layout->start[cell], rows, sum, F, out);
  }
  free(B), free(f), free(sum);
}

/* Parts the cells' symmetric matrices into their Lagrange blocks and a border, or, transposed, fills
 * them from those. `places` has the start in the border of each link's entries in each row. The
 * border is half of the corner, since it and its adjoint both add to that. */
void part_matrices(const Basis *basis, Int transposed, double *matrices, double *lagrange,
                   double *border, Int stored, const Int *places) {
  const Int nodes = basis->nodes;
  EACH(cell, basis->layout->cells) {
    Int rows = width(basis->layout, cell), column = nodes;
    double *A = matrices + basis->layout->matrix_start[cell], *L = lagrange + cell * nodes * nodes;
    EACH(i, nodes)
      if (transposed) memcpy(A + i * rows, L + i * nodes, nodes * sizeof(double));
      else memcpy(L + i * nodes, A + i * rows, nodes * sizeof(double));
    for (Int link = basis->link_start[cell]; link < basis->link_start[cell + 1]; link++) {
      Int F = basis->site_table[basis->link_site[link]]->functions;
      EACH(i, rows) {
        double *entries = border + *places++, *own = A + i * rows + column;
        if (!transposed) EACH(f, F) entries[f] += (i < nodes ? 1 : 0.5) * own[f];
        else EACH(f, F) own[f] = A[(column + f) * rows + i] = entries[f];
      }
      column += F;
    }
  }
}
