/* The potential of point charges with soft cores; see electrostatics/point_charges.py. */

enum { CHARGE_TARGETS = 256 };

/* Each charge is x, y, z, q, its core's radius, and the share of the core's second shape. Adds the
 * potential to the field. With 4 components it adds the gradient too, and to each charge's pull
 * the derivative by its place of the sum of loads * potential. */
void sum_charges(const double *x, Int n, const double *loads, const double (*charges)[6], Int m,
                 Int components, double *restrict field, double (*pulls)[3]) {
  for (Int first = 0; first < n; first += CHARGE_TARGETS) EACH(j, m) {
    const Int count = n - first < CHARGE_TARGETS ? n - first : CHARGE_TARGETS;
    const double *c = charges[j], inverse = 1 / c[4], q = c[3] * inverse, share = c[5];
    double slopes[CHARGE_TARGETS];
    EACH(p, count) {
      double t = 0; /* the square of the distance, in radii */
      UNROLLED EACH(k, 3) t += (x[k * n + first + p] - c[k]) * (x[k * n + first + p] - c[k]);
      t *= inverse * inverse;
      const double bare = 1 / sqrt(t < 1 ? 1 : t), s = t < 1 ? 1 - t : 0;
      /* Inside, the series of 1/r in s goes on to s^3, and a share of s^4 is added. */
      field[first + p] += q * (bare + s * (1. / 2 + s * (3. / 8 + s * (5. / 16 + s * share))));
      slopes[p] = bare * bare * bare + s * (3. / 2 + s * (15. / 8 + s * 8 * share));
    }
    EACH(k, components - 1) {
      double parts[CHARGE_TARGETS] = {0}, sums[8] = {0};
      EACH(p, count) {
        const double slope = -q * inverse * inverse * slopes[p] * (x[k * n + first + p] - c[k]);
        field[(1 + k) * n + first + p] += slope, parts[p] = loads[first + p] * slope;
      }
      EACH(row, CHARGE_TARGETS / 8) EACH(p, 8) sums[p] += parts[8 * row + p];
      EACH(p, 8) pulls[j][k] -= sums[p];
    }
  }
}
