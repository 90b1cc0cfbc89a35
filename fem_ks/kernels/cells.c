/* The enriched basis on one cell at a time: its values, and where its matrices go. */

static Int length(const Quadrature *q, Int cell) { return q->start[cell + 1] - q->start[cell]; }

#define EACH_CHUNK_OF(cell, q, first, n) EACH_CHUNK(first, n, q->start[cell], q->start[cell + 1])

/* out[component][row] for the Lagrange rows; a component takes `rows` lanes. */
static void expand_lagrange(const Basis *basis, Int cell, Int first, Int n, Int components,
                            Int rows, Lane *restrict out) {
  const Quadrature *q = basis->quadrature;
  Int stride = pad(length(q, cell)), plane = basis->nodes * stride;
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

/* One component of the enrichment in a chunk of n points, as [function][point]. */
static float *stored(const Basis *basis, Int cell, Int first, Int n, Int component) {
  const Int functions = width(basis->layout, cell) - basis->nodes;
  const Int before = first - basis->quadrature->start[cell];
  return basis->values + basis->value_start[cell] + (GRADIENT * before + component * n) * functions;
}

/* About what the chunk after this one reads of the enrichment. */
static Stream follow(const Basis *basis, Int cell, Int first, Int n, Int ingredients) {
  const float *own = stored(basis, cell, first, n, 0);
  const float *next = stored(basis, cell, first, n, GRADIENT);
  const Int count = (next - own) / (ingredients > VALUE ? 1 : GRADIENT);
  return (Stream){(const char *)next, (const char *)(next + count)};
}

/* out[component][row] for all of a cell's rows. */
static void expand(const Basis *basis, Int cell, Int first, Int n, Int components,
                   Lane *restrict out) {
  Int rows = width(basis->layout, cell);
  expand_lagrange(basis, cell, first, n, components, rows, out);
  EACH(k, components) EACH(f, rows - basis->nodes) {
    const float *values = stored(basis, cell, first, n, k) + f * n;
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

/* places[link][row] = where a border has a row against a link's functions. Gives their number. */
static Int list_places(const Basis *basis, const Border *border, Int cell, Int *restrict places) {
  const Int *own = basis->layout->rows + basis->layout->start[cell];
  const Int rows = width(basis->layout, cell), first = basis->link_start[cell];
  const Int links = border->rows->cells ? basis->link_start[cell + 1] - first : 0;
  if (links) EACH(i, rows) {
    const Int *site_start = border->site_start + border->panel[own[i]] * border->sites;
    const Int row_start = border->row_start[own[i]];
    EACH(link, links) places[link * rows + i] = row_start + site_start[border->link_site[first + link]];
  }
  return links * rows;
}

/* Adds a cell's symmetric matrix to the whole ones, or to the Lagrange blocks and a border. */
static void add_cell_matrix(const Basis *basis, const Border *border, Int cell, const Int *places,
                            const double *restrict A, Int ld, double *restrict matrices) {
  const Int rows = width(basis->layout, cell), nodes = basis->nodes;
  if (!border->rows->cells) {
    double *own = matrices + basis->layout->matrix_start[cell];
    EACH(i, rows) EACH(j, rows) own[i * rows + j] += A[i * ld + j];
    return;
  }
  EACH(i, nodes) EACH(j, nodes) matrices[(cell * nodes + i) * nodes + j] += A[i * ld + j];
  A += nodes;
  for (Int link = basis->link_start[cell]; link < basis->link_start[cell + 1]; link++) {
    const Int F = basis->site_table[basis->link_site[link]]->functions;
    EACH(i, rows) EACH(f, F) matrices[places[i] + f] += (i < nodes ? 1 : 0.5) * A[i * ld + f];
    A += F, places += rows;
  }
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
