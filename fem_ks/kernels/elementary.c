/* Elementary functions to a few units in the last place. Unlike the C library's, they have no
 * branches, so that a loop which calls them is vectorised. */

#define INLINE static inline __attribute__((always_inline))

/* Adding it rounds a number to a whole one, which is then in the last bits. */
static const double ROUNDER = 0x1.8p52;

typedef union {
  double value;
  uint64_t bits;
} Bits;

INLINE double at_least(double x, double least) { return x < least ? least : x; }
INLINE double at_most(double x, double most) { return x > most ? most : x; }

/* x^(-1/3), for an x within the range of a float. A third of its bits gives that to 4%. */
INLINE double inverse_cube_root(double x) {
  union {
    float value;
    uint32_t bits;
  } guess = {x};
  guess.bits = 0x54a2fa8c - guess.bits / 3;
  double y = guess.value;
  EACH(step, 2) {
    double e = 1 - x * y * (y * y);
    y += y * e * (1 / 3. + e * (2 / 9. + e * (14 / 81.)));
  }
  return y;
}

/* ln(1 + x) = k ln 2 + 2 artanh s, where 2^k is within a factor of sqrt 2 of 1 + x. */
INLINE double log_one_plus(double x) {
  uint64_t exponent = (Bits){M_SQRT2 * (1 + x)}.bits >> 52;
  double k = (Bits){.bits = (Bits){ROUNDER}.bits + exponent - 1023}.value - ROUNDER;
  double scale = (Bits){.bits = (2046 - exponent) << 52}.value, rest = x * scale + (scale - 1);
  double s = rest / (2 + rest), series = 0;
#pragma GCC unroll 10
  for (int n = 19; n > 0; n -= 2) series = series * (s * s) + 2. / n;
  return k * M_LN2 + s * series;
}

/* e^x - 1, for |x| < 700. */
INLINE double exp_less_one(double x) {
  Bits k = {x * M_LOG2E + ROUNDER};
  double rest = x - (k.value - ROUNDER) * M_LN2, series = 1;
  double scale = (Bits){.bits = (k.bits + 1023) << 52}.value;
#pragma GCC unroll 12
  for (int n = 13; n > 1; n--) series = 1 + rest * (1. / n) * series;
  return scale * rest * series + (scale - 1);
}
