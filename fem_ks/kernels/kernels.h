/* All that Python and the kernels share. Both the C compiler and cffi read this file.
 *
 * Arrays are row-major. The comment on each gives its shape, and after `<` a bound on its entries;
 * boundary.py checks both. A length that is an Int of the same declaration is filled in by Python,
 * and `*` is any length. A field has 1 component, its value, or 4, with its gradient.
 * The ingredients of a functional are such a field of the density, and maybe tau as a fifth. */

typedef int64_t Int;

/* The rows of a block that each cell touches, and where the cell's matrix is stored. In `order`,
 * a cell's rows are mostly still in the cache from the cells before. */
typedef struct {
  Int cells;
  Int widest;
  Int size;
  Int stored;
  const Int *start /* [cells+1] */;
  const Int *rows /* [*] < size */;
  const Int *matrix_start /* [cells+1] < stored+1 */;
  const Int *order /* [cells] < cells */;
} Layout;

/* The panels of a matrix's border, as the cells of two layouts; see fem/enriched/panels.py. A row's values
 * for a site start at `row_start` plus its panel's `site_start`, where a site goes by its colour. */
typedef struct {
  const Layout *rows;
  const Layout *columns;
  Int stored;
  Int sites;
  const Int *row_start /* [rows.size] < stored+1 */;
  const Int *panel /* [rows.size] < rows.cells */;
  const Int *site_start /* [rows.cells][sites] < columns.widest+1 */;
  const Int *link_site /* [*] < sites */;
} Border;

/* Shells of functions R(r) Y_lm. Each shell's last cubic is zero. The solid harmonics and their
 * derivatives are given as the coefficients of the monomials, for every lm up to the highest. */
typedef struct {
  Int shells;
  Int functions;
  Int intervals;
  Int over_r;
  Int is_steep;
  Int monomials;
  double reach;
  const Int *l /* [shells] < 7 */;
  const double (*cubics)[4] /* [shells][intervals+1][4] */;
  const double *harmonics /* [*][10][monomials] */;
} Table;

/* The hats are the barycentric coordinates. */
typedef struct {
  Int cells;
  Int points;
  Int rules;
  const double *const *hats /* [rules][4][*] */;
  const double *x /* [3][points] */;
  const double *weights /* [points] */;
  const Int *start /* [cells+1] < points+1 */;
  const Int *rule /* [cells] < rules */;
  const double (*corners)[4][3] /* [cells][4][3] */;
  const double (*hat_gradients)[4][3] /* [cells][4][3] */;
} Quadrature;

/* A cell's rows are its Lagrange nodes, then the functions of each site linked to it. The Lagrange
 * gradients are on the reference cell, and their tables' rows are padded to a multiple of 16. The
 * `values` are [4][enrichment function][point] for each chunk of points, and end with 16 spares.
 * Potentials and densities take only the cells from `first_cell` on, in steps of `cell_step`. */
typedef struct {
  const Quadrature *quadrature;
  const Layout *layout;
  Int first_cell;
  Int cell_step;
  Int nodes;
  Int sites;
  Int links;
  Int stored;
  const double *node_hats /* [4][nodes] */;
  const double *const *lagrange /* [quadrature.rules][4][nodes][*] */;
  const float *const *lagrange_single /* [quadrature.rules][4][nodes][*] */;
  const Table *const *site_table /* [sites] */;
  const double (*site_centre)[3] /* [sites][3] */;
  const Int *link_site /* [links] < sites */;
  const double (*link_ramp)[4] /* [links][4] */;
  const Int *link_start /* [quadrature.cells+1] < links+1 */;
  float *values /* [stored] */;
  const Int *value_start /* [quadrature.cells+1] < stored+1 */;
} Basis;

/* The first `count` columns of a block, which is in either precision; the other has no columns. */
typedef struct {
  const Layout *layout;
  Int count;
  Int doubles;
  Int singles;
  const double *occupations /* [count] */;
  const double *block /* [layout.size][doubles] */;
  const float *single /* [layout.size][singles] */;
} Occupied;

typedef struct {
  Int atoms;
  const Basis *basis;
  double (*corners)[4][3] /* [basis.quadrature.cells][4][3] */;
  double (*centres)[3] /* [atoms][3] */;
  const Int *site_atom /* [basis.sites] < atoms */;
} Sensitivity;

/* For each of a layout's entries, the place of its phase in a table. */
typedef struct {
  const Layout *layout;
  Int images;
  const Int *image /* [*] < images */;
} Shifts;

/* Groups of columns, each with values on the rows of one of the layout's cells. */
typedef struct {
  const Layout *layout;
  Int columns;
  Int broadest;
  Int stored;
  const Int *first /* [layout.cells+1] < columns+1 */;
  const Int *value_start /* [layout.cells+1] < stored+1 */;
} Groups;

/* Terms that add up to the rows of some groups, each with a phase. */
typedef struct {
  const Groups *groups;
  Int terms;
  Int images;
  Int stored;
  const Int *place /* [terms] < groups.layout.widest */;
  const Int *image /* [terms] < images */;
  const Int *start /* [groups.layout.cells+1] < terms+1 */;
} Terms;

/* Pairs of orbitals, which are given at the points, and the cells in which each pair matters. */
typedef struct {
  Int pairs;
  Int orbitals;
  const Basis *basis;
  const float *values /* [orbitals][basis.quadrature.points] */;
  const Int (*members)[2] /* [pairs][2] < orbitals */;
  const Int *is_active /* [basis.quadrature.cells][pairs] */;
} Pairs;

/* A factorisation, whose fronts are the layout's cells. */
typedef struct {
  const Layout *layout;
  const Int *pivots /* [layout.cells] < layout.widest+1 */;
  const float *const *matrices /* [layout.cells][*][*] */;
} Fronts;

/* A functional of PBE's form: the share of its exchange that is kept, and its constants. */
typedef struct {
  double exchange;
  double kappa;
  double mu;
  double beta;
} Pbe;

void evaluate_pbe(const Pbe *pbe, const double *density /* [spins][4][points] */, Int spins,
                  Int points, double *energy /* [points] */,
                  double *potential /* [spins][4][points] */);

void superpose(const Table *table, const double (*centres)[3] /* [count][3] */, Int count,
               const double *x /* [3][points] */, Int points,
               const Int *start /* [runs+1] < points+1 */, Int runs, Int components,
               double *out /* [components][points] */);

void add_centred(const Table *table, const double *centre /* [3] */,
                 const double *x /* [3][points] */, Int points,
                 const Int (*ranges)[2] /* [n_ranges][2] < points+1 */, Int n_ranges,
                 Int components, double *out /* [components][table.functions][points] */);

void combine_centred(const Table *table, const double *centre /* [3] */,
                     const double *x /* [3][points] */, Int points,
                     const Int (*ranges)[2] /* [n_ranges][2] < points+1 */, Int n_ranges,
                     Int transposed, double *factors /* [table.functions] */, Int components,
                     double *field /* [components][points] */);

void tabulate_enrichment(const Basis *basis);

/* With a border of no panels, the matrices are the cells' whole ones. */
void integrate_mass_and_kinetic(const Basis *basis, const Border *border,
                                const double *products /* [4][4][basis.nodes][basis.nodes] */,
                                const double *const *by_point /* [basis.quadrature.rules][4][*][*] */,
                                double *mass /* [border.stored] */,
                                double *kinetic /* [border.stored] */);

void evaluate_block(const Basis *basis, const double *block /* [basis.layout.size][columns] */,
                    Int columns, Int components,
                    double *out /* [columns][components][basis.quadrature.points] */);

void load_centred(const Basis *basis, const Table *table, const double *centre /* [3] */,
                  const Int *cells /* [n_cells] < basis.quadrature.cells */, Int n_cells,
                  double *out /* [basis.layout.size][table.functions] */);

void part_matrices(const Basis *basis, Int transposed,
                   double *matrices /* [basis.layout.stored] */, double *lagrange /* [*] */,
                   double *border /* [stored] */, Int stored, const Int *places /* [*] < stored */);

void sample_on_grid(const double (*corners)[4][3] /* [cells][4][3] */,
                    const double (*maps)[3][3] /* [cells][3][3] */, Int cells,
                    const double *polynomials /* [cells][monomials] */, Int monomials, Int degree,
                    const Int *is_periodic /* [3] */, Int nx, Int ny, Int nz,
                    double *sums /* [nx][ny][nz] */, double *counts /* [nx][ny][nz] */);
void evaluate_spline(const double *coefficients /* [nx][ny][nz] */, Int nx, Int ny, Int nz,
                     const Int *is_periodic /* [3] */, const double *x /* [3][points] */,
                     Int points, double *out /* [4][points] */);

void pull_centred(const Quadrature *q, const Table *table,
                  const double *factors /* [table.functions] */, const double *centre /* [3] */,
                  Int atom /* < out.atoms */, const Int *cells /* [n_cells] < q.cells */,
                  Int n_cells, const double *potential /* [components][q.points] */,
                  Int components, Sensitivity *out);

void pull_orbitals(const Basis *basis, const double *block /* [basis.layout.size][columns] */,
                   const double *weighted /* [basis.layout.size][columns] */,
                   const double *shifted /* [basis.layout.size][columns] */, Int columns,
                   const double *potential /* [ingredients][basis.quadrature.points] */,
                   Int ingredients, Sensitivity *out);

void pull_matrices(const Basis *basis, const double *density /* [basis.layout.stored] */,
                   const double *shifted /* [basis.layout.stored] */,
                   const double *potential /* [ingredients][basis.quadrature.points] */,
                   Int ingredients, Sensitivity *out);
void pull_sliding(const Basis *basis, const double *matrices /* [basis.layout.stored] */,
                  const double *field /* [basis.quadrature.points] */, Sensitivity *out);
void pull_load(const Basis *basis, const Table *table, const double *centre /* [3] */,
               Int atom /* < out.atoms */,
               const Int *cells /* [n_cells] < basis.quadrature.cells */, Int n_cells,
               const double *adjoint /* [basis.layout.size][table.functions] */, Sensitivity *out);

void pull_form(const Basis *basis, const double *block /* [basis.layout.size][columns] */,
               const double *weighted /* [basis.layout.size][columns] */, Int columns,
               const double *tensor /* [4][4][basis.quadrature.points] */, Sensitivity *out);

void pull_values(const Basis *basis, const double *block /* [basis.layout.size][columns] */,
                 const float *values /* [columns][basis.quadrature.points] */, Int columns,
                 Sensitivity *out);

void evaluate_values(const Basis *basis, const float *block /* [basis.layout.size][columns] */,
                     Int columns, float *out /* [columns][basis.quadrature.points] */);

void load_values(const Basis *basis, const float *values /* [columns][basis.quadrature.points] */,
                 Int columns, float *out /* [basis.layout.size][columns] */);

void load_pairs(const Pairs *batch, float *out /* [batch.basis.layout.size][batch.pairs] */);

void apply_pairs(const Pairs *batch,
                 const float *potentials /* [batch.basis.layout.size][batch.pairs] */,
                 const double *shares /* [batch.orbitals] */,
                 float *images /* [batch.orbitals][batch.basis.quadrature.points] */);

void measure_remainders(const Quadrature *q, const Table *table,
                        const double *occupations /* [table.functions] */,
                        const Int *cells /* [n_cells] < q.cells */,
                        const double (*centres)[3] /* [n_cells][3] */, Int n_cells,
                        const double *hats /* [4][places] */, Int places,
                        const double *shapes /* [nodes][points] */, Int nodes, Int points,
                        const double *weights /* [points] */, double *out /* [n_cells] */);

void assemble_front(const Layout *layout, const double *matrices /* [layout.stored] */,
                    const Int *cells /* [n_cells] < layout.cells */, Int n_cells,
                    const Int *place /* [layout.size] */, Int size,
                    double *front /* [size][size] */);

void sweep_fronts(const Fronts *fronts, Int transposed, Int skips_zeros, Int columns,
                  float *block /* [fronts.layout.size][columns] */);

void apply_rows(const Layout *pattern, const float *values /* [*] */, Int transposed, Int columns,
                float *tall /* [pattern.cells][columns] */,
                float *wide /* [pattern.size][columns] */);

void add_up_blocks(const Layout *layout, const Layout *neighbours,
                   const float *matrices /* [layout.stored] */,
                   float *sums /* [layout.stored] */);

void invert_blocks(const Layout *layout, float *matrices /* [layout.stored] */);

void expand_tall(Int rows, Int breadth, Int columns, const float *tall /* [rows][breadth] */,
                 const float *factors /* [breadth][columns] */,
                 float *block /* [rows][columns] */);

void project_tall(Int rows, Int breadth, Int columns, Int used,
                  const float *tall /* [rows][breadth] */,
                  const float *block /* [rows][columns] */,
                  double *sums /* [used][columns] */);

void sum_vv10(const float *targets /* [5][n] */, Int n, const float *sources /* [m][5] */,
              const float *masses /* [m] */, Int m, double *out /* [6][n] */);

void sum_charges(const double *x /* [3][n] */, Int n, const double *loads /* [n] */,
                 const double (*charges)[6] /* [m][6] */, Int m, Int components,
                 double *field /* [components][n] */, double (*pulls)[3] /* [m][3] */);
