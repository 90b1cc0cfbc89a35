/* The kernels that exist once for each precision, `Real`. See kernels.h for the comments. */

void NAMED(add_potential)(const Basis *basis, const Border *border,
                          const double *potential /* [ingredients][basis.quadrature.points] */,
                          Int ingredients, double *matrices /* [border.stored] */);

void NAMED(compute_density)(const Basis *basis, const Occupied *states,
                            Int ingredients,
                            double *density /* [ingredients][basis.quadrature.points] */);
void NAMED(expand_density)(const Basis *basis, const double *matrices /* [basis.layout.stored] */,
                           Int ingredients,
                           double *density /* [ingredients][basis.quadrature.points] */);

void NAMED(apply_shifted)(const Shifts *shifts, const Real *matrices /* [shifts.layout.stored] */,
                          const Real *phases /* [shifts.images][parts] */, Int parts,
                          const Real *block /* [shifts.layout.size][columns] */, Int columns,
                          Real *out /* [shifts.layout.size][columns] */);
void NAMED(add_shifted_outer)(const Shifts *shifts, const Real *phases /* [shifts.images][parts] */,
                              Int parts, const Real *left /* [shifts.layout.size][columns] */,
                              const Real *right /* [shifts.layout.size][columns] */, Int columns,
                              Real *matrices /* [shifts.layout.stored] */);
void NAMED(project_groups)(const Groups *groups, const Real *values /* [groups.stored][parts] */,
                           Int parts, const Real *block /* [groups.layout.size][columns] */,
                           Int columns, Real *out /* [groups.columns][columns] */);
void NAMED(expand_groups)(const Groups *groups, const Real *values /* [groups.stored][parts] */,
                          Int parts, const Real *factors /* [groups.columns][columns] */,
                          Int columns, Real *out /* [groups.layout.size][columns] */);
void NAMED(add_group_outer)(const Groups *groups, Int parts,
                            const Real *block /* [groups.layout.size][columns] */,
                            const Real *factors /* [groups.columns][columns] */, Int columns,
                            Real *out /* [groups.stored][parts] */);
void NAMED(fold_terms)(const Terms *terms, const Real *phases /* [terms.images][parts] */,
                       Int parts, Int transposed, Real *values /* [terms.stored] */,
                       Real *folded /* [terms.groups.stored][parts] */);

/* A cell's factors are that of its mass, and its metric. The first cells may have a stiffness that
 * varies: `weights` has the lower triangles of its matrices between the slopes' terms. */
void NAMED(apply_laplacian)(const Layout *layout, const Real *slopes /* [3][terms][nodes] */,
                            Int terms, const Real *mass /* [nodes][nodes] */, Int nodes,
                            Int has_mass, const Real *factors /* [layout.cells][10] */,
                            const float *weights /* [batches][pairs][48] */, Int batches, Int pairs,
                            const Real *block /* [layout.size][1] */,
                            Real *out /* [layout.size][1] */);
void NAMED(apply_sums)(const Layout *layout, const Real *products /* [10][nodes][nodes] */,
                       Int nodes, const Real *factors /* [layout.cells][10] */,
                       const Real *block /* [layout.size][columns] */, Int columns,
                       Real *out /* [layout.size][columns] */);
