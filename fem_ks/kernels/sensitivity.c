/* Derivatives of quadrature sums with respect to the atoms' positions and the cells' corners.
 *
 * Each routine runs one of cells.c backwards. The "adjoint" of a quantity is the derivative of the
 * energy with respect to it. */

/* A density matrix, one cell at a time. It is either the cells' matrices, or two blocks'
 * left right^T, which is multiplied out where that makes it cheaper to apply. */
typedef struct {
  const double *matrices, *blocks[2], *product;
  Int rows, columns;
  double *left, *right, *spare;
} OuterProduct;

static OuterProduct create_outer(const Layout *layout, const double *left, const double *right,
                                 Int columns) {
  Int factor = layout->widest * columns;
  double *memory = allocate_bytes((2 * factor + layout->widest * layout->widest) * sizeof(double));
  double *second = memory + factor;
  return (OuterProduct){0, {left, right}, 0, 0, columns, memory, second, second + factor};
}

static void gather_outer(const Layout *layout, Int cell, OuterProduct *outer) {
  Int rows = outer->rows = width(layout, cell), m = outer->columns;
  if (outer->matrices) {
    outer->product = outer->matrices + layout->matrix_start[cell];
    return;
  }
  gather_cell(layout, cell, outer->blocks[0], m, outer->left);
  gather_cell(layout, cell, outer->blocks[1], m, outer->right);
  outer->product = 2 * m >= rows ? outer->spare : 0;
  if (outer->product)
    multiply("NT", rows, rows, m, outer->left, m, outer->right, m, 0, outer->spare, rows);
}

static void apply_outer(const OuterProduct *outer, const Lane *B, Int n, Lane *scratch, Lane *out) {
  Int rows = outer->rows, m = outer->columns;
  if (outer->product) {
    multiply("NN", rows, n, rows, outer->product, rows, B, CHUNK, 0, out, CHUNK);
  } else {
    multiply("TN", m, n, rows, outer->right, m, B, CHUNK, 0, scratch, CHUNK);
    multiply("NN", rows, n, m, outer->left, m, scratch, CHUNK, 0, out, CHUNK);
  }
}

/* Adds the adjoints of points, given by their barycentric coordinates, to a cell's corners. The
 * points' functions are centred on an atom, which takes the opposite. */
static void spread(const Lane *pull, const double *hats, Int stride, Int n, double (*corners)[3],
                   double *centre) {
  EACH(v, 4) EACH(k, 3) {
    double sum = 0;
    EACH(p, n) sum += hats[v * stride + p] * pull[k][p];
    corners[v][k] += sum, centre[k] -= sum;
  }
}

/* Adds the adjoint of the displacement gradient, stress[k][j] for d u_j / d x_k. */
static void spread_stress(const Quadrature *q, Int cell, double stress[3][3], Sensitivity *out) {
  EACH(v, 4) EACH(k, 3) EACH(j, 3)
    out->corners[cell][v][j] += stress[k][j] * q->hat_gradients[cell][v][k];
}

/* sum over lanes i of a[i] . b[i] */
static double contract(const Lane *a, const Lane *b, Int lanes, Int n) {
  Lane partial = {0};
  double sum = 0;
  EACH(i, lanes) EACH(p, n) partial[p] += a[i][p] * b[i][p];
  EACH(p, n) sum += partial[p];
  return sum;
}

/* Pulls adjoint[component][function] back through `tabulate`, whose values are left in f. */
static void pull_tabulation(const Quadrature *q, Int cell, Int first, Int n, const Table *table,
                            const double *centre, Int atom, const Lane *adjoint, Int components,
                            Lane *f, Sensitivity *out) {
  Int F = table->functions;
  Lane pull[3] = {0};
  tabulate(table, centre, q->x + first, q->points, n, components == VALUE ? GRADIENT : HESSIAN, f);
  EACH(j, 3) EACH(k, components) {
    const Lane *derivative = f + (k ? SECOND[k - 1][j] : 1 + j) * F;
    EACH(i, F) EACH(p, n) pull[j][p] += adjoint[k * F + i][p] * derivative[i][p];
  }
  spread(pull, q->hats[q->rule[cell]] + first - q->start[cell], length(q, cell), n,
         out->corners[cell], out->centres[atom]);
}

/* Pulls adjoint[component][row] back through `tabulate_enrichment`; B is from `expand`. */
static void pull_enrichment(const Basis *basis, Int cell, Int first, Int n, const Lane *B,
                            const Lane *adjoint, Int components, Lane *scratch, Sensitivity *out) {
  const Quadrature *q = basis->quadrature;
  Int rows = width(basis->layout, cell), nodes = basis->nodes, row = nodes;
  for (Int link = basis->link_start[cell]; link < basis->link_start[cell + 1]; link++) {
    Int site = basis->link_site[link], atom = out->site_atom[site];
    Int F = basis->site_table[site]->functions;
    Lane ramp, *bare = scratch, *f = bare + 4 * F;
    double slope[3], stress[3][3], *nodal = f[HESSIAN * F], *gradients = nodal + F * nodes;
    evaluate_ramp(basis, cell, link, first, n, ramp, slope);
    EACH(i, F) EACH(k, components) {
      EACH(p, n) bare[k * F + i][p] = ramp[p] * adjoint[k * rows + row + i][p];
      if (k) EACH(p, n) bare[i][p] += slope[k - 1] * adjoint[k * rows + row + i][p];
    }
    pull_tabulation(q, cell, first, n, basis->site_table[site], basis->site_centre[site], atom,
                    bare, components, f, out);
    if (components == GRADIENT) {
      /* Unlike the other gradients, that of f does not strain with the cell. */
      EACH(k, 3) EACH(j, 3) stress[k][j] = contract(bare + (1 + k) * F, f + (1 + j) * F, F, n);
      spread_stress(q, cell, stress, out);
    }
    EACH(k, components)
      multiply("NT", F, nodes, n, bare + k * F, CHUNK, B + k * rows, CHUNK, k > 0, nodal, nodes);
    tabulate_at_nodes(basis, cell, site, GRADIENT, f, gradients);
    EACH_CHUNK(node, count, 0, nodes) {
      Lane pull[3] = {0};
      EACH(j, 3) EACH(i, F) EACH(p, count)
        pull[j][p] -= nodal[i * nodes + node + p] * gradients[((1 + j) * F + i) * nodes + node + p];
      spread(pull, basis->node_hats + node, nodes, count, out->corners[cell], out->centres[atom]);
    }
    row += F;
  }
}

static Lane *allocate_for_pull(const Basis *basis) {
  return allocate(basis->layout->widest * (4 + HESSIAN + 1 + 5 * basis->nodes / CHUNK));
}

/* For the field of `combine_centred`. */
void pull_centred(const Quadrature *q, const Table *table, const double *factors,
                  const double *centre, Int atom, const Int *cells, Int n_cells,
                  const double *potential, Int components, Sensitivity *out) {
  Int F = table->functions;
  Lane *adjoint = allocate(GRADIENT * F), *f = allocate(HESSIAN * F);
  EACH(index, n_cells) EACH_CHUNK_OF(cells[index], q, first, n) {
    EACH(k, components) EACH(j, F) EACH(p, n) adjoint[k * F + j][p] =
        factors[j] * q->weights[first + p] * potential[k * q->points + first + p];
    pull_tabulation(q, cells[index], first, n, table, centre, atom, adjoint, components, f, out);
  }
  free(adjoint), free(f);
}

/* For the sum over some states of the integral of f (|grad psi|^2 / 2 - e psi^2), and for any energy
 * of their density whose potential is given. D has the weights f, and W has f e. */
static void pull_outer(const Basis *basis, OuterProduct D, OuterProduct W, const double *potential,
                       Int ingredients, Sensitivity *out) {
  const Quadrature *q = basis->quadrature;
  Int widest = basis->layout->widest;
  Lane *B = allocate(4 * widest), *A = allocate(4 * widest), *WB = allocate(widest);
  Lane *psi = allocate(widest), *scratch = allocate_for_pull(basis);
  EACH(cell, q->cells) {
    Int rows = width(basis->layout, cell);
    gather_outer(basis->layout, cell, &D), gather_outer(basis->layout, cell, &W);
    EACH_CHUNK_OF(cell, q, first, n) {
      const double *w = q->weights + first, *V = potential + first;
      double stress[3][3], energy;
      expand(basis, cell, first, n, GRADIENT, B);
      EACH(k, 4) apply_outer(&D, B + k * rows, n, psi, A + k * rows);
      apply_outer(&W, B, n, psi, WB);
      EACH(i, 4 * rows) EACH(p, n) A[i][p] *= w[p];
      EACH(i, rows) EACH(p, n) WB[i][p] *= w[p];
      energy = contract(A + rows, B + rows, 3 * rows, n) / 2 - contract(WB, B, rows, n);
      /* A turns from w D B into the adjoint of B. */
      EACH(i, rows) {
        Lane value;
        EACH(p, n) value[p] = V[p] * A[i][p] - WB[i][p];
        if (ingredients > VALUE) for (Int k = 1; k < GRADIENT; k++) EACH(p, n) {
          value[p] += V[k * q->points + p] * A[k * rows + i][p];
          if (ingredients > TAU) A[k * rows + i][p] *= 1 + V[TAU * q->points + p];
          A[k * rows + i][p] += 2 * V[k * q->points + p] * A[i][p];
        }
        EACH(p, n) A[i][p] = 2 * value[p];
      }
      EACH(k, 3) EACH(j, 3)
        stress[k][j] =
            (k == j) * energy - contract(A + (1 + k) * rows, B + (1 + j) * rows, rows, n);
      spread_stress(q, cell, stress, out);
      pull_enrichment(basis, cell, first, n, B, A, GRADIENT, scratch, out);
    }
  }
  free(B), free(A), free(WB), free(psi), free(scratch), free(D.left), free(W.left);
}

/* `weighted` is the block times f, and `shifted` is that times e. */
void pull_orbitals(const Basis *basis, const double *block, const double *weighted,
                   const double *shifted, Int columns, const double *potential, Int ingredients,
                   Sensitivity *out) {
  pull_outer(basis, create_outer(basis->layout, weighted, block, columns),
             create_outer(basis->layout, shifted, block, columns), potential, ingredients, out);
}

void pull_matrices(const Basis *basis, const double *density, const double *shifted,
                   const double *potential, Int ingredients, Sensitivity *out) {
  pull_outer(basis, (OuterProduct){density}, (OuterProduct){shifted}, potential, ingredients, out);
}

/* For the sum over the block's columns of the integral of f J(psi) . tensor J(psi), where J is the
 * value and the gradient. The weights and the tensor, which is symmetric, are held fixed. */
void pull_form(const Basis *basis, const double *block, const double *weighted, Int columns,
               const double *tensor, Sensitivity *out) {
  const Quadrature *q = basis->quadrature;
  Int widest = basis->layout->widest;
  Lane *B = allocate(4 * widest), *A = allocate(4 * widest), *DB = allocate(4 * widest);
  Lane *psi = allocate(widest), *scratch = allocate_for_pull(basis);
  OuterProduct D = create_outer(basis->layout, weighted, block, columns);
  EACH(cell, q->cells) {
    Int rows = width(basis->layout, cell);
    gather_outer(basis->layout, cell, &D);
    EACH_CHUNK_OF(cell, q, first, n) {
      double stress[3][3];
      expand(basis, cell, first, n, GRADIENT, B);
      EACH(k, 4) apply_outer(&D, B + k * rows, n, psi, DB + k * rows);
      EACH(k, 4) EACH(i, rows) EACH(p, n) {
        double sum = 0;
        EACH(j, 4) sum += tensor[(4 * k + j) * q->points + first + p] * DB[j * rows + i][p];
        A[k * rows + i][p] = 2 * q->weights[first + p] * sum;
      }
      EACH(k, 3) EACH(j, 3)
        stress[k][j] = -contract(A + (1 + k) * rows, B + (1 + j) * rows, rows, n);
      spread_stress(q, cell, stress, out);
      pull_enrichment(basis, cell, first, n, B, A, GRADIENT, scratch, out);
    }
  }
  free(B), free(A), free(DB), free(psi), free(scratch), free(D.left);
}

/* For the result of `load_centred`, whose adjoint is given. */
void pull_load(const Basis *basis, const Table *table, const double *centre, Int atom,
               const Int *cells, Int n_cells, const double *adjoint, Sensitivity *out) {
  const Quadrature *q = basis->quadrature;
  Int widest = basis->layout->widest, F = table->functions;
  Lane *B = allocate(widest), *A = allocate(widest), *f = allocate(4 * F), *u = allocate(F);
  Lane *scratch = allocate_for_pull(basis);
  double *x = (double *)allocate(widest * F / CHUNK);
  EACH(index, n_cells) {
    Int cell = cells[index], rows = width(basis->layout, cell);
    gather_cell(basis->layout, cell, adjoint, F, x);
    EACH_CHUNK_OF(cell, q, first, n) {
      expand(basis, cell, first, n, VALUE, B);
      multiply("TN", F, n, rows, x, F, B, CHUNK, 0, u, CHUNK);
      EACH(j, F) EACH(p, n) u[j][p] *= q->weights[first + p];
      pull_tabulation(q, cell, first, n, table, centre, atom, u, VALUE, f, out);
      double energy = contract(u, f, F, n);
      spread_stress(q, cell, (double[3][3]){{energy}, {0, energy}, {0, 0, energy}}, out);
      EACH(j, F) EACH(p, n) f[j][p] *= q->weights[first + p];
      multiply("NN", rows, n, F, x, F, f, CHUNK, 0, A, CHUNK);
      pull_enrichment(basis, cell, first, n, B, A, VALUE, scratch, out);
    }
  }
  free(B), free(A), free(f), free(u), free(scratch), free(x);
}

/* For the sum over the block's columns of the integral of values * psi, through psi alone. */
void pull_values(const Basis *basis, const double *block, const float *values, Int columns,
                 Sensitivity *out) {
  const Quadrature *q = basis->quadrature;
  Int widest = basis->layout->widest, nodes = basis->nodes;
  Lane *B = allocate(widest), *A = allocate(widest), *weighted = allocate(columns);
  Lane *scratch = allocate_for_pull(basis);
  double *x = (double *)allocate(widest * columns / CHUNK);
  EACH(cell, q->cells) {
    Int functions = width(basis->layout, cell) - nodes;
    if (!functions) continue;
    gather_cell(basis->layout, cell, block, columns, x);
    EACH_CHUNK_OF(cell, q, first, n) {
      expand(basis, cell, first, n, VALUE, B);
      EACH(j, columns) EACH(p, n)
        weighted[j][p] = q->weights[first + p] * values[j * q->points + first + p];
      multiply("NN", functions, n, columns, x + nodes * columns, columns, weighted, CHUNK, 0,
               A + nodes, CHUNK);
      pull_enrichment(basis, cell, first, n, B, A, VALUE, scratch, out);
    }
  }
  free(B), free(A), free(weighted), free(scratch), free(x);
}

/* For the integral of field * sum D_ij B_i B_j, through B_i alone and at fixed places in space: the
 * basis slides under the points as the mesh moves. */
void pull_sliding(const Basis *basis, const double *matrices, const double *field,
                  Sensitivity *out) {
  const Quadrature *q = basis->quadrature;
  Int widest = basis->layout->widest;
  Lane *B = allocate(4 * widest), *A = allocate(widest), *scratch = allocate_for_pull(basis);
  OuterProduct D = {matrices};
  EACH(cell, q->cells) {
    Int rows = width(basis->layout, cell);
    gather_outer(basis->layout, cell, &D);
    EACH_CHUNK_OF(cell, q, first, n) {
      Lane pull[3] = {0};
      expand(basis, cell, first, n, GRADIENT, B);
      apply_outer(&D, B, n, 0, A);
      EACH(i, rows) EACH(p, n) A[i][p] *= q->weights[first + p] * field[first + p];
      EACH(k, 3) EACH(i, rows) EACH(p, n) pull[k][p] -= A[i][p] * B[(1 + k) * rows + i][p];
      spread(pull, q->hats[q->rule[cell]] + first - q->start[cell], length(q, cell), n,
             out->corners[cell], (double[3]){0});
      pull_enrichment(basis, cell, first, n, B, A, VALUE, scratch, out);
    }
  }
  free(B), free(A), free(scratch);
}
