/* The kernels of blocks.c, which exist once for each precision, `Real`. */

void NAMED(use_blas)(void *routine);

void NAMED(apply_matrices)(const Layout *layout, const Real *matrices /* [layout.stored] */,
                           const Real *block /* [layout.size][columns] */, Int columns,
                           Real *out /* [layout.size][columns] */);

void NAMED(transfer)(const Transfer *matrix, Int transposed, Int columns,
                     Real *fine /* [matrix.fine][columns] */,
                     Real *coarse /* [matrix.coarse][columns] */);

void NAMED(add_weighted_rows)(const Layout *layout, const Real *weights /* [layout.size] */,
                              const Real *block /* [layout.size][columns] */, Int columns,
                              Real *out /* [layout.size][columns] */);
