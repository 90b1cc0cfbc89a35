/* The double sum of VV10; see terms/vv10.py. */

enum { VV10_TARGETS = 32, VV10_SOURCES = 128 };

/* Each point is x, y, z, omega and kappa. out[0] = sum mass * Phi at each target, and out[1 + k] is
 * its derivative by the target's k-th coordinate. The terms have single precision, and the sums of
 * a few of them double. */
void sum_vv10(const float *targets, Int n, const float *sources, const float *masses, Int m,
              double *out) {
  for (Int first = 0; first < n; first += VV10_TARGETS) {
    float t[5][VV10_TARGETS];
    double sums[6][VV10_TARGETS] = {0};
    EACH(k, 5) EACH(p, VV10_TARGETS) t[k][p] = targets[k * n + (first + p < n ? first + p : first)];
    for (Int begin = 0; begin < m; begin += VV10_SOURCES) {
      float part[6][VV10_TARGETS] = {0};
      for (Int j = begin; j < m && j < begin + VV10_SOURCES; j++) {
        const float *s = sources + 5 * j, mass = -1.5f * masses[j];
        EACH(p, VV10_TARGETS) {
          float x = t[0][p] - s[0], y = t[1][p] - s[1], z = t[2][p] - s[2];
          float squared = x * x + y * y + z * z;
          float g = t[3][p] * squared + t[4][p], h = s[3] * squared + s[4], both = g + h;
          float inverse = 1 / (g * h * both), phi = mass * inverse;
          float by_g = -phi * (h * (both + g) * inverse), by_h = -phi * (g * (both + h) * inverse);
          float by_squared = 2 * (by_g * t[3][p] + by_h * s[3]);
          part[0][p] += phi;
          part[1][p] += by_squared * x, part[2][p] += by_squared * y, part[3][p] += by_squared * z;
          part[4][p] += by_g * squared, part[5][p] += by_g;
        }
      }
      EACH(k, 6) EACH(p, VV10_TARGETS) sums[k][p] += part[k][p];
    }
    EACH(k, 6) EACH(p, VV10_TARGETS) if (first + p < n) out[k * n + first + p] = sums[k][p];
  }
}
