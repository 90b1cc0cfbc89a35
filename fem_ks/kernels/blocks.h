/* The kernels of blocks.c, which exist once for each precision, `Real`. */

void NAMED(use_blas)(void *routine);

void NAMED(apply_matrices)(const Layout *layout, const Real *matrices /* [layout.stored] */,
                           const Real *block /* [layout.size][columns] */, Int columns,
                           Real *out /* [layout.size][columns] */);

void NAMED(add_weighted_rows)(const Layout *layout, const Real *weights /* [layout.size] */,
                              const Real *block /* [layout.size][columns] */, Int columns,
                              Real *out /* [layout.size][columns] */);

void NAMED(add_column_products)(Int rows, Int columns, const Real *left /* [rows][columns] */,
                                const Real *right /* [rows][columns] */,
                                double *sums /* [columns] */);

void NAMED(add_weighted_columns)(Int rows, Int columns, const Real *weights /* [columns] */,
                                 const Real *block /* [rows][columns] */,
                                 Real *out /* [rows][columns] */);
