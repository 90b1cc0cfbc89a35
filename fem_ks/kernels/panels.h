/* The kernels of panels.c, which exist once for each precision, `Real`. */

void NAMED(apply_panels)(const Border *panels, const Real *values /* [panels.stored] */,
                         Int expands, Int projects, Int columns,
                         const Real *block /* [panels.rows.size][columns] */,
                         Real *out /* [panels.rows.size][columns] */,
                         const Real *factors /* [panels.columns.size][columns] */,
                         Real *sums /* [panels.columns.size][columns] */);

void NAMED(apply_multiples)(const Layout *layout, const Real *matrix /* [n][n] */, Int n,
                            const Real *factors /* [layout.cells] */,
                            const Real *block /* [layout.size][columns] */, Int columns,
                            Real *out /* [layout.size][columns] */);
