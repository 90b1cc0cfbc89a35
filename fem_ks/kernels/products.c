/* Small dense products whose rows are vectors of points, or of a cell's functions. Included once
 * for each precision, `Real`.
 *
 * They work in whole tiles, so they may read and write as far as `pad` reaches. What lands there
 * means nothing. */

#define Factor NAMED(Strided)
#define AT(address) (*(NAMED(Unaligned) *)(address))
#define EACH_IN_TILE UNROLLED EACH(i, TILE_ROWS) UNROLLED EACH(v, vectors)
#define EACH_VECTOR(p, n) for (Int p = 0; p < (n); p += LANES)

/* A factor's entry (i, j) is at[i * step + j * inner], where j is summed over. For the right
 * factor, i counts vectors. */
typedef struct {
  const Real *at;
  Int step, inner;
} Factor;

/* Some stored values, in this precision. */
INLINE Vector NAMED(widen)(const float *values) {
  typedef float Narrow __attribute__((vector_size(LANES * sizeof(float)), aligned(4), may_alias));
  return __builtin_convertvector(*(const Narrow *)values, Vector);
}

INLINE void NAMED(multiply_tile)(int vectors, Int k, Factor A, Factor B, int adds, Real *C,
                                 Int ld) {
  Vector sum[TILE_ROWS][3];
  EACH_IN_TILE sum[i][v] = (Vector){0};
  EACH(j, k) {
    Vector right[3];
    UNROLLED EACH(v, vectors) {
      Vector loaded = AT(B.at + v * B.step + j * B.inner);
      IN_REGISTER(loaded);
      right[v] = loaded;
    }
    EACH_IN_TILE sum[i][v] += A.at[i * A.step + j * A.inner] * right[v];
  }
  if (adds) EACH_IN_TILE AT(C + i * ld + v * LANES) += sum[i][v];
  else EACH_IN_TILE AT(C + i * ld + v * LANES) = sum[i][v];
}

/* C[m][n] = A B, or C += A B. Of a LOWER one, much of what is above the diagonal is left out. */
OUTLINE void NAMED(multiply_tiles)(int how, Int m, Int n, Int k, Factor A, Factor B, Real *C,
                                   Int ld, Stream *coming) {
  for (Int v = 0, left = (n + LANES - 1) / LANES, wide; left; v += wide, left -= wide) {
    wide = left == 4 ? 2 : left < 3 ? left : 3;
    for (Int i = how & LOWER ? v * LANES : 0; i < m; i += TILE_ROWS) {
      Factor a = {A.at + i * A.step, A.step, A.inner}, b = {B.at + v * B.step, B.step, B.inner};
      Real *c = C + i * ld + v * LANES;
      fetch_some(coming);
      if (wide == 3) NAMED(multiply_tile)(3, k, a, b, how & ADD, c, ld);
      else if (wide == 2) NAMED(multiply_tile)(2, k, a, b, how & ADD, c, ld);
      else NAMED(multiply_tile)(1, k, a, b, how & ADD, c, ld);
    }
  }
}

/* out[j][i] = A[i][j], for as many rows of A as a vector is long. */
OUTLINE void NAMED(transpose_panel)(const Real *restrict A, Int ld, Int n, Real *restrict out) {
  EACH(j, (n + LANES - 1) / LANES * LANES)
    UNROLLED EACH(i, LANES) out[j * LANES + i] = A[i * ld + j];
}

/* Gives the transpose of A[m][n] as a right factor, in room for pad(m) pad(n) numbers. */
static Factor NAMED(transpose)(const Real *A, Int ld, Int m, Int n, Real *room) {
  EACH_VECTOR(i, m) NAMED(transpose_panel)(A + i * ld, ld, n, room + i * pad(n));
  return (Factor){room, pad(n) * LANES, LANES};
}

/* Completes a LOWER product that is symmetric. */
OUTLINE void NAMED(mirror)(Real *C, Int ld, Int m, Real *room) {
  EACH_VECTOR(i, m) {
    NAMED(transpose_panel)(C + i * ld, ld, i, room);
    EACH(j, i) AT(C + j * ld + i) = AT(room + j * LANES);
  }
}
