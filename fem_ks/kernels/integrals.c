/* The passes over the points that are needed once for each geometry, in double precision. */

/* out[component][column] = the Lagrange functions with the coefficients x(column, node). A
 * component takes pad(columns) lanes. */
static void interpolate_nodal(const Basis *basis, Int cell, Int first, Int n, Int components,
                              Factor x, Int columns, Lane *out) {
  const Int plane = pad(columns);
  EACH(k, components) {
    const Factor N = shapes(basis, cell, first, k);
    multiply_tiles(SET, columns, n, basis->nodes, x, N, out[k * plane], CHUNK, 0);
  }
  const double(*g)[3] = basis->quadrature->hat_gradients[cell] + 1;
  if (components == GRADIENT) EACH(j, columns) EACH_VECTOR(p, n) {
    Vector slope[3] = {0};
    EACH(a, 3) EACH(k, 3) slope[k] += g[a][k] * AT(out[(1 + a) * plane + j] + p);
    EACH(k, 3) AT(out[(1 + k) * plane + j] + p) = slope[k];
  }
}

/* Stores ramp * (f - If) and its gradient, where If is the Lagrange interpolant of f. */
void tabulate_enrichment(const Basis *basis) {
  const Quadrature *q = basis->quadrature;
  Int nodes = basis->nodes, widest = pad(basis->layout->widest);
  Lane *f = allocate(4 * widest), *If = allocate(4 * widest), ramp;
  double *nodal = allocate_bytes(widest * nodes * sizeof(double)), slope[3];
  EACH(cell, q->cells) {
    Int functions = width(basis->layout, cell) - nodes, done = 0;
    if (!functions) continue;
    for (Int link = basis->link_start[cell]; link < basis->link_start[cell + 1]; link++) {
      tabulate_at_nodes(basis, cell, basis->link_site[link], VALUE, f, nodal + done * nodes);
      done += basis->site_table[basis->link_site[link]]->functions;
    }
    EACH_CHUNK_OF(cell, q, first, n) {
      interpolate_nodal(basis, cell, first, n, GRADIENT, (Factor){nodal, nodes, 1}, functions, If);
      done = 0;
      for (Int link = basis->link_start[cell]; link < basis->link_start[cell + 1]; link++) {
        Int site = basis->link_site[link], F = basis->site_table[site]->functions;
        tabulate(basis->site_table[site], basis->site_centre[site], q->x + first, q->points, n,
                 GRADIENT, f);
        evaluate_ramp(basis, cell, link, first, n, ramp, slope);
        EACH(k, 4) EACH(j, F) {
          float *restrict out = stored(basis, cell, first, n, k) + (done + j) * n;
          double product_rule = k ? slope[k - 1] : 0;
          EACH(p, n) out[p] = ramp[p] * (f[k * F + j][p] - If[k * pad(functions) + done + j][p]) +
                              product_rule * (f[j][p] - If[done + j][p]);
        }
        done += F;
      }
    }
  }
  free(f), free(If), free(nodal);
}

/* A cell's two matrices in the making: the enrichment against the nodes, and against itself. */
typedef struct {
  double *mixed[2], *own[2];
  Lane *values, *weighted;
  double *room;
} Integrals;

/* Adds a chunk of points. `by_point` is the rule's [component][point][node], with padded nodes. */
static void integrate_chunk(const Basis *basis, Int cell, Int first, Int n, const double *by_point,
                            const Integrals *sums) {
  const Quadrature *q = basis->quadrature;
  const Int nodes = basis->nodes, F = width(basis->layout, cell) - nodes, ld = pad(F);
  const double(*g)[3] = q->hat_gradients[cell] + 1;
  Lane *weighted = sums->weighted, w = {0};
  Stream coming = follow(basis, cell, first, n, GRADIENT);
  EACH(k, 4) {
    const float *values = stored(basis, cell, first, n, k);
    EACH(p, n) w[p] = (k ? 0.5 : 1) * q->weights[first + p];
    EACH(f, F) EACH_VECTOR(p, n) AT(sums->values[f] + p) = widen(values + f * n + p);
    weigh(w, sums->values, F, n, weighted + k * ld);
    const Factor left = {weighted[k * ld], CHUNK, 1};
    const Factor right = transpose(sums->values[0], CHUNK, F, n, sums->room);
    multiply_tiles(ADD | LOWER, F, F, n, left, right, sums->own[k > 0], ld, &coming);
  }
  EACH(f, F) EACH_VECTOR(p, n) {
    Vector pulled[3] = {0};
    EACH(a, 3) EACH(k, 3) pulled[a] += g[a][k] * AT(weighted[(1 + k) * ld + f] + p);
    EACH(a, 3) AT(weighted[(1 + a) * ld + f] + p) = pulled[a];
  }
  EACH(k, 4) {
    const double *N = by_point + (k * length(q, cell) + first - q->start[cell]) * pad(nodes);
    multiply_tiles(ADD, F, nodes, n, (Factor){weighted[k * ld], CHUNK, 1},
                   (Factor){N, LANES, pad(nodes)}, sums->mixed[k > 0], pad(nodes), &coming);
  }
}

/* The Lagrange block of a cell's mass or kinetic matrix, from products[a][b][i][j]. */
static void integrate_lagrange(const Basis *basis, Int cell, const double *products, int is_kinetic,
                               double *restrict out, Int ld) {
  const Quadrature *q = basis->quadrature;
  const Int nodes = basis->nodes;
  double determinant = 0, metric[4][4] = {0};
  EACH(p, length(q, cell)) determinant += 6 * q->weights[q->start[cell] + p];
  EACH(a, 3) EACH(b, 3) EACH(k, 3) metric[1 + a][1 + b] +=
      determinant / 2 * q->hat_gradients[cell][1 + a][k] * q->hat_gradients[cell][1 + b][k];
  if (is_kinetic) EACH(i, nodes) EACH(j, nodes) {
    double sum = 0;
    UNROLLED EACH(a, 3) UNROLLED EACH(b, 3)
      sum += metric[1 + a][1 + b] * products[((4 * a + b + 5) * nodes + i) * nodes + j];
    out[i * ld + j] = sum;
  }
  else EACH(i, nodes) EACH(j, nodes) out[i * ld + j] = determinant * products[i * nodes + j];
}

void integrate_mass_and_kinetic(const Basis *basis, const Border *border, const double *products,
                                const double *const *by_point, double *mass, double *kinetic) {
  const Quadrature *q = basis->quadrature;
  const Int nodes = basis->nodes, widest = pad(basis->layout->widest), size = widest * widest;
  double *A = allocate_bytes((5 * size + widest * CHUNK) * sizeof(double));
  Int *places = allocate_bytes(size * sizeof(Int));
  Lane *lanes = allocate(5 * widest);
  const Integrals sums = {
      {A + size, A + 2 * size}, {A + 3 * size, A + 4 * size}, lanes, lanes + widest, A + 5 * size};
  EACH(cell, q->cells) {
    const Int rows = width(basis->layout, cell), F = rows - nodes;
    EACH(m, 2) {
      memset(sums.mixed[m], 0, pad(F) * pad(nodes) * sizeof(double));
      memset(sums.own[m], 0, pad(F) * pad(F) * sizeof(double));
    }
    if (F) EACH_CHUNK_OF(cell, q, first, n)
      integrate_chunk(basis, cell, first, n, by_point[q->rule[cell]], &sums);
    list_places(basis, border, cell, places);
    EACH(m, 2) {
      integrate_lagrange(basis, cell, products, m, A, rows);
      EACH(f, F) {
        double *row = A + (nodes + f) * rows, *column = A + nodes + f;
        EACH(i, nodes) row[i] = column[i * rows] = sums.mixed[m][f * pad(nodes) + i];
        EACH(j, f + 1) row[nodes + j] = column[(nodes + j) * rows] = sums.own[m][f * pad(F) + j];
      }
      add_cell_matrix(basis, border, cell, places, A, rows, m ? kinetic : mass);
    }
  }
  free(A), free(lanes), free(places);
}

/* out[column][component][point] = the block's functions. */
void evaluate_block(const Basis *basis, const double *block, Int columns, Int components,
                    double *out) {
  const Quadrature *q = basis->quadrature;
  const Int nodes = basis->nodes, widest = pad(basis->layout->widest), plane = pad(columns);
  Lane *B = allocate(widest), *fields = allocate(GRADIENT * plane);
  double *x = allocate_bytes((widest + 1) * plane * sizeof(double));
  const Factor on_nodes = {x, 1, columns}, on_functions = {x + nodes * columns, 1, columns};
  EACH(cell, q->cells) {
    const Int functions = width(basis->layout, cell) - nodes;
    gather_cell(basis->layout, cell, block, columns, x);
    EACH_CHUNK_OF(cell, q, first, n) {
      interpolate_nodal(basis, cell, first, n, components, on_nodes, columns, fields);
      Stream coming = follow(basis, cell, first, n, components);
      EACH(k, components) {
        const float *values = stored(basis, cell, first, n, k);
        EACH(f, functions) EACH_VECTOR(p, n) AT(B[f] + p) = widen(values + f * n + p);
        multiply_tiles(ADD, columns, n, functions, on_functions, (Factor){B[0], LANES, CHUNK},
                       fields[k * plane], CHUNK, &coming);
        EACH(j, columns) memcpy(out + (j * components + k) * q->points + first,
                                fields[k * plane + j], n * sizeof(double));
      }
    }
  }
  free(B), free(fields), free(x);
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
      copy_values(basis, cell, first, n, B);
      tabulate(table, centre, q->x + first, q->points, n, VALUE, f);
      EACH(j, F) EACH(p, n) f[j][p] *= q->weights[first + p];
      multiply("NT", rows, F, n, B, CHUNK, f, CHUNK, first > q->start[cell], sum, F);
    }
    scatter(basis->layout->rows + basis->layout->start[cell], rows, sum, F, out);
  }
  free(B), free(f), free(sum);
}
