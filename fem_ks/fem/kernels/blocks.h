/* The kernels of blocks.c, which exist once for each precision, `Real`. */

void NAMED(use_blas)(void *routine);

void NAMED(apply_matrices)(const Layout *layout, const Real *matrices /* [layout.stored] */,
                           const Real *block /* [layout.size][columns] */, Int columns,
                           Real *out /* [layout.size][columns] */);

void NAMED(apply_border)(const Border *border, const Real *values /* [border.stored] */,
                         Int expands, Int projects, Int columns, Int shared,
                         const Real *block /* [border.rows.size][columns] */,
                         Real *out /* [border.rows.size][columns] */,
                         const Real *factors /* [shared][columns] */,
                         Real *sums /* [shared][columns] */);

void NAMED(transfer)(const Transfer *matrix, Int transposed, Int columns,
                     Real *fine /* [matrix.fine][columns] */,
                     Real *coarse /* [matrix.coarse][columns] */);

void NAMED(add_weighted_rows)(const Layout *layout, const Real *weights /* [layout.size] */,
                              const Real *block /* [layout.size][columns] */, Int columns,
                              Real *out /* [layout.size][columns] */);
