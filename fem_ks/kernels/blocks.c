/* Products of cell matrices with blocks of vectors. Included once for each precision, `Real`.
 *
 * The matrices are so small that BLAS spends half its time repacking them; hence `product`. */

static void (*NAMED(gemm))(const char *, const char *, const int *, const int *, const int *,
                           const Real *, const Real *, const int *, const Real *, const int *,
                           const Real *, Real *, const int *, size_t, size_t);

void NAMED(use_blas)(void *routine) { NAMED(gemm) = routine; }

/* C[m][n] = op(A) op(B) + beta C. BLAS is column-major, so it gets the transposed product. */
static void NAMED(multiply)(const char *ops, int m, int n, int k, const void *A, int lda,
                            const void *B, int ldb, Real beta, void *C, int ldc) {
  const Real one = 1;
  NAMED(gemm)(ops + 1, ops, &n, &m, &k, &one, B, &ldb, A, &lda, &beta, C, &ldc, 1, 1);
}

#ifdef __AVX512F__
#define VECTOR_BYTES 64
#else
#define VECTOR_BYTES 32
#endif
#define Vector NAMED(Simd)
#define LANES (Int)(VECTOR_BYTES / sizeof(Real))
typedef Real Vector __attribute__((vector_size(VECTOR_BYTES), may_alias));

typedef Real NAMED(Unaligned)
    __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(Real)), may_alias));

static Int NAMED(count_vectors)(Int columns) { return (columns + LANES - 1) / LANES; }

/* A block's rows are moved in whole vectors. The last runs over into the next row, where it reads
 * zeros through a mask and adds zeros; only the `room` left in the block holds it back. */
static inline Vector NAMED(peek)(const Real *from, Int count, Int room) {
  static const Real masks[2 * LANES] = {[0 ... LANES - 1] = 1};
  Vector value = {0};
  if (room >= LANES) value = *(const NAMED(Unaligned) *)from;
  else EACH(j, room) value[j] = from[j];
  if (count < LANES) value *= *(const NAMED(Unaligned) *)(masks + LANES - count);
  return value;
}

static inline void NAMED(add_to)(Vector value, Real *to, Int room) {
  if (room >= LANES) *(NAMED(Unaligned) *)to += value;
  else EACH(j, room) to[j] += value[j];
}

/* A tile of the product, with sizes known at compile time so that it stays in registers. */
static inline __attribute__((always_inline)) void NAMED(tile)(
    int rows, int vectors, Int k, const Real *A, Int row_step, Int column_step, const Vector *B,
    Vector *C, Int n) {
  Vector sum[9][2];
  EACH(i, rows) EACH(v, vectors) sum[i][v] = (Vector){0};
  EACH(j, k) {
#pragma GCC unroll 9
    EACH(i, rows) EACH(v, vectors) sum[i][v] += A[i * row_step + j * column_step] * B[j * n + v];
  }
  EACH(i, rows) EACH(v, vectors) C[i * n + v] = sum[i][v];
}

/* C[m][n] = A[m][k] B[k][n], where n counts vectors. */
static inline __attribute__((always_inline)) void NAMED(product)(
    Int m, Int n, Int k, const Real *A, Int row_step, Int column_step, const Vector *B, Vector *C) {
/* The last tile overlaps the one before. */
#define TILES(rows, vectors, first, stop)                                                 \
  for (Int i = 0; i < m; i += rows)                                                       \
    for (Int v = first, top = i + rows > m ? m - rows : i; v < stop; v += vectors)        \
      NAMED(tile)(rows, vectors, k, A + top * row_step, row_step, column_step, B + v,     \
                  C + top * n + v, n)
  Int paired = n / 2 * 2;
  if (m < 4) TILES(1, 2, 0, paired);
  else if (m == 4 || m == 8) TILES(4, 2, 0, paired);
  else if (m % 6 && m <= 10) TILES(5, 2, 0, paired);
  else TILES(6, 2, 0, paired);
  if (m < 5) TILES(1, 1, paired, n);
  else if (m < 9 || m == 10) TILES(5, 1, paired, n);
  else TILES(9, 1, paired, n);
#undef TILES
}

/* Copies n rows of a block with `size` of them, and fills each up to whole vectors. */
static void NAMED(gather_padded)(const Int *rows, Int n, Int size, const Real *block, Int columns,
                          Vector *restrict out) {
  EACH(i, n) for (Int j = 0; j < columns; j += LANES)
    *out++ = NAMED(peek)(block + rows[i] * columns + j, columns - j, (size - rows[i]) * columns - j);
}

static void NAMED(scatter_padded)(const Int *rows, Int n, Int size, const Vector *values, Int columns,
                           Real *restrict block) {
  EACH(i, n) for (Int j = 0; j < columns; j += LANES)
    NAMED(add_to)(*values++, block + rows[i] * columns + j, (size - rows[i]) * columns - j);
}

/* out[i][j] = block[rows[i]][j]. */
static void NAMED(gather)(const Int *rows, Int n, const Real *block, Int columns,
                          Real *restrict out) {
  EACH(i, n) EACH(j, columns) out[i * columns + j] = block[rows[i] * columns + j];
}

static void NAMED(scatter)(const Int *rows, Int n, const Real *values, Int columns,
                           Real *restrict block) {
  EACH(i, n) EACH(j, columns) block[rows[i] * columns + j] += values[i * columns + j];
}

static void NAMED(gather_cell)(const Layout *layout, Int cell, const Real *block, Int columns,
                               Real *out) {
  const Int *rows = layout->rows + layout->start[cell];
  NAMED(gather)(rows, width(layout, cell), block, columns, out);
}

/* Some rows of a block, wherever they lie. */
typedef struct {
  Int count;
  Real **rows;
} NAMED(Rows);

static NAMED(Rows) NAMED(find_rows)(const Layout *layout, Int cell, const void *block, Int stride,
                                    Real **room) {
  const Int *rows = layout->rows + layout->start[cell], count = width(layout, cell);
  EACH(i, count) room[i] = (Real *)block + rows[i] * stride;
  return (NAMED(Rows)){count, room};
}

/* A tile of `add_rows`, from row `top` and column `first` on. The first `done` of its rows belong
 * to the tile before. */
static inline __attribute__((always_inline)) void NAMED(add_row_tile)(
    int rows, int vectors, Int top, Int done, Int first, Vector factor, const Real *A, Int row_step,
    Int column_step, NAMED(Rows) in, NAMED(Rows) out) {
  Vector sum[9][2];
  EACH(i, rows) EACH(v, vectors) sum[i][v] = (Vector){0};
  EACH(i, rows) __builtin_prefetch(out.rows[top + i] + first, 1);
  EACH(j, in.count) {
    const NAMED(Unaligned) *x = (const void *)(in.rows[j] + first);
#pragma GCC unroll 9
    EACH(i, rows) EACH(v, vectors) sum[i][v] += A[(top + i) * row_step + j * column_step] * x[v];
  }
#pragma GCC unroll 9
  EACH(i, rows) if (i >= done)
    EACH(v, vectors) ((NAMED(Unaligned) *)(out.rows[top + i] + first))[v] += factor * sum[i][v];
}

/* out += factor A in, with no copies, for rows of at least a vector. Between its tiles, it asks for
 * the rows that come next, which no cache would guess, and for the values from `soon` to `end`. */
static inline __attribute__((always_inline)) void NAMED(add_rows)(
    Int columns, Real factor, const Real *A, Int row_step, Int column_step, NAMED(Rows) in,
    NAMED(Rows) out, NAMED(Rows) ahead, const Real *soon, const Real *end) {
  static const Real masks[2 * LANES] = {[LANES ... 2 * LANES - 1] = 1};
  const Int m = out.count, line = 64 / sizeof(Real);
  const Int lines = (end - soon) / line * 12 * LANES / (m * columns + 1) + 1; /* for each tile */
#define TILES(height, vectors, first, factors)                                              \
  for (Int i = 0, asked = 0, share = ahead.count * height / m + 1; i < m; i += height) {    \
    const Int top = i + height > m ? m - height : i;                                        \
    for (Int n = 0; n < share && asked < ahead.count; n++)                                  \
      __builtin_prefetch(ahead.rows[asked++] + first, 0, 2);                                \
    for (Int n = 0; n < lines && soon < end; n++, soon += line)                             \
      __builtin_prefetch(soon, 0, 2);                                                       \
    NAMED(add_row_tile)(height, vectors, top, i - top, first, factors, A, row_step, column_step, \
                    in, out);                                                               \
  }
  Int j = 0;
  for (Vector whole = factor + (Vector){0}; j + 2 * LANES <= columns; j += 2 * LANES) {
    if (m < 4) TILES(1, 2, j, whole)
    else if (m < 6 || m == 8) TILES(4, 2, j, whole)
    else if (m % 6 && m <= 10) TILES(5, 2, j, whole)
    else TILES(6, 2, j, whole)
  }
  /* The last vector overlaps the one before, to which it adds zeros. */
  for (; j < columns; j += LANES) {
    const Int first = j + LANES > columns ? columns - LANES : j;
    const Vector masked = factor * *(const NAMED(Unaligned) *)(masks + LANES - (j - first));
    if (m < 4) TILES(1, 1, first, masked)
    else if (m < 9) TILES(4, 1, first, masked)
    else TILES(9, 1, first, masked)
  }
#undef TILES
}

/* out += A block for the sum A of the cells' matrices, which are stored by columns. */
void NAMED(apply_matrices)(const Layout *layout, const Real *matrices, const Real *block,
                           Int columns, Real *out) {
  Real *restrict x = allocate_bytes(layout->widest * VECTOR_BYTES);
  Real *restrict y = allocate_bytes(layout->widest * VECTOR_BYTES);
  Real **room = allocate_bytes(3 * layout->widest * sizeof(Real *));
  EACH(visit, layout->cells) {
    const Int cell = columns == 1 ? visit : layout->order[visit];
    const Int *rows = layout->rows + layout->start[cell], n = width(layout, cell);
    const Real *A = matrices + layout->matrix_start[cell];
    if (columns == 1) {
      EACH(i, n) y[i] = 0;
      EACH(j, n) {
        Real factor = block[rows[j]];
        EACH(i, n) y[i] += factor * A[j * n + i];
      }
      EACH(i, n) out[rows[i]] += y[i];
    } else if (columns < LANES) {
      NAMED(gather_padded)(rows, n, layout->size, block, columns, (Vector *)x);
      NAMED(product)(n, 1, n, A, 1, n, (Vector *)x, (Vector *)y);
      NAMED(scatter_padded)(rows, n, layout->size, (Vector *)y, columns, out);
    } else {
      const Int next = layout->order[visit + (visit + 1 < layout->cells)];
      NAMED(add_rows)(columns, 1, A, 1, n, NAMED(find_rows)(layout, cell, block, columns, room),
                      NAMED(find_rows)(layout, cell, out, columns, room + n),
                      NAMED(find_rows)(layout, next, block, columns, room + 2 * n),
                      matrices + layout->matrix_start[next], matrices + layout->matrix_start[next + 1]);
    }
  }
  free(x), free(y), free(room);
}

/* out += diag(weights) block. */
void NAMED(add_weighted_rows)(const Layout *layout, const Real *weights, const Real *block,
                              Int columns, Real *restrict out) {
  if (columns == 1) EACH(i, layout->size) out[i] += weights[i] * block[i];
  else EACH(i, layout->size) for (Int j = 0; j < columns; j += LANES) {
    Int at = i * columns + j, room = layout->size * columns - at;
    NAMED(add_to)(weights[i] * NAMED(peek)(block + at, columns - j, room), out + at, room);
  }
}

/* sums += the inner product of each column with the one beside it. Only short runs of rows are
 * added up in `Real`. */
void NAMED(add_column_products)(Int rows, Int columns, const Real *left, const Real *right,
                                double *sums) {
  Real *restrict run = allocate_bytes(columns * sizeof(Real));
  for (Int first = 0; first < rows; first += 32) {
    for (Int i = first; i < first + 32 && i < rows; i++)
      EACH(j, columns) run[j] += left[i * columns + j] * right[i * columns + j];
    EACH(j, columns) sums[j] += run[j], run[j] = 0;
  }
  free(run);
}

/* out += block diag(weights). */
void NAMED(add_weighted_columns)(Int rows, Int columns, const Real *restrict weights,
                                 const Real *restrict block, Real *restrict out) {
  EACH(i, rows) EACH(j, columns) out[i * columns + j] += weights[j] * block[i * columns + j];
}
