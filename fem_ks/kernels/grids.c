/* Between the cells and a regular grid. Coordinates are in steps of the grid. */

/* Brings an index into a periodic axis; gives -1 beyond the ends of an open one. */
static Int wrap(Int index, Int length, Int is_periodic) {
  if (is_periodic) return (index % length + length) % length;
  return 0 <= index && index < length ? index : -1;
}

/* The sum of c x^a y^b z^c over a + b + c <= degree, with the powers falling and z's fastest. */
static double evaluate_polynomial(const double *c, Int degree, const double x[3]) {
  double sum = 0;
  for (Int a = degree; a >= 0; a--) {
    double plane = 0;
    for (Int b = degree - a; b >= 0; b--) {
      double line = 0;
      EACH(k, degree - a - b + 1) line = line * x[2] + *c++;
      plane = plane * x[1] + line;
    }
    sum = sum * x[0] + plane;
  }
  return sum;
}

/* Adds each cell's polynomial in its reference coordinates at the grid's points in it, and counts
 * those. `maps` take an offset from the first corner to the reference cell. */
void sample_on_grid(const double (*corners)[4][3], const double (*maps)[3][3], Int cells,
                    const double *polynomials, Int monomials, Int degree, const Int *is_periodic,
                    Int nx, Int ny, Int nz, double *sums, double *counts) {
  const Int shape[3] = {nx, ny, nz};
  EACH(cell, cells) {
    Int low[3], high[3], at[3];
    EACH(k, 3) {
      double least = INFINITY, most = -INFINITY;
      EACH(v, 4) least = fmin(least, corners[cell][v][k]), most = fmax(most, corners[cell][v][k]);
      low[k] = ceil(least - 1e-7), high[k] = floor(most + 1e-7);
      if (!is_periodic[k]) low[k] = fmax(low[k], 0), high[k] = fmin(high[k], shape[k] - 1);
    }
#define ALONG(k) for (at[k] = low[k]; at[k] <= high[k]; at[k]++)
    ALONG(0) ALONG(1) ALONG(2) {
      double x[3] = {0};
      EACH(k, 3) EACH(j, 3) x[j] += (at[k] - corners[cell][0][k]) * maps[cell][k][j];
      if (x[0] < -1e-9 || x[1] < -1e-9 || x[2] < -1e-9 || x[0] + x[1] + x[2] > 1 + 1e-9) continue;
      Int index = 0;
      EACH(k, 3) index = index * shape[k] + wrap(at[k], shape[k], 1);
      sums[index] += evaluate_polynomial(polynomials + cell * monomials, degree, x);
      counts[index] += 1;
    }
#undef ALONG
  }
}

enum { KNOTS = 6 }; /* a quintic B-spline's */

/* The B-splines that reach a point, and their slopes, by Cox and de Boor's recursion. */
static void weigh_knots(double t, double value[KNOTS], double slope[KNOTS]) {
  EACH(i, KNOTS) value[i] = i == 0;
#pragma GCC unroll 5
  for (int order = 1; order < KNOTS; order++) {
    if (order == KNOTS - 1) EACH(i, KNOTS) slope[i] = (i ? value[i - 1] : 0) - value[i];
#pragma GCC unroll 6
    for (int i = order; i >= 0; i--)
      value[i] = ((i ? (t + order - i) * value[i - 1] : 0) + (i + 1 - t) * value[i]) * (1.0 / order);
  }
}

/* A spline's value and gradient at the points; 0 beyond the ends of an open axis. */
void evaluate_spline(const double *coefficients, Int nx, Int ny, Int nz, const Int *is_periodic,
                     const double *x, Int points, double *out) {
  const Int shape[3] = {nx, ny, nz};
  EACH(p, points) {
    double value[3][KNOTS], slope[3][KNOTS], sums[3][KNOTS] = {0};
    Int index[3][KNOTS], is_outside = 0;
    EACH(k, 3) {
      double knot = floor(x[k * points + p]);
      is_outside |= wrap(knot, shape[k], is_periodic[k]) < 0;
      weigh_knots(x[k * points + p] - knot, value[k], slope[k]);
      index[k][0] = wrap(knot - 2, shape[k], 1);
      EACH(i, KNOTS - 1) index[k][i + 1] = index[k][i] + 1 < shape[k] ? index[k][i] + 1 : 0;
    }
    EACH(k, 4) out[k * points + p] = 0;
    if (is_outside) continue;
    EACH(i, KNOTS) {
      double along[KNOTS] = {0}, across[KNOTS] = {0};
      EACH(j, KNOTS) {
        const double *line = coefficients + (index[0][i] * ny + index[1][j]) * nz;
        EACH(l, KNOTS) {
          along[l] += value[1][j] * line[index[2][l]];
          across[l] += slope[1][j] * line[index[2][l]];
        }
      }
      EACH(l, KNOTS) {
        sums[0][l] += value[0][i] * along[l], sums[1][l] += slope[0][i] * along[l];
        sums[2][l] += value[0][i] * across[l];
      }
    }
    EACH(l, KNOTS) {
      EACH(k, 3) out[k * points + p] += sums[k][l] * value[2][l];
      out[3 * points + p] += sums[0][l] * slope[2][l];
    }
  }
}
