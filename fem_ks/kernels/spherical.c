/* Sums of one spherical function about many centres. */

/* A ball around some points. */
static double enclose(const double *x, Int stride, Int n, double middle[3]) {
  double most = 0;
  Lane squares = {0};
  EACH(k, 3) {
    middle[k] = 0;
    EACH(p, n) middle[k] += x[k * stride + p] * (1. / n);
    EACH(p, n) squares[p] += (x[k * stride + p] - middle[k]) * (x[k * stride + p] - middle[k]);
  }
  EACH(p, n) most = at_least(most, squares[p]);
  return sqrt(most);
}

/* Lists those of some centres that are within a distance of a point, and gives their number. */
static Int list_near(const double (*centres)[3], Int count, const double point[3], double distance,
                     Int *restrict near) {
  Int found = 0;
  EACH(c, count) {
    double square = 0;
    EACH(k, 3) square += (centres[c][k] - point[k]) * (centres[c][k] - point[k]);
    near[found] = c, found += square < distance * distance;
  }
  return found;
}

/* out[component][point] += the table's one function, about every centre. The points come in runs,
 * such as a cell's, that are close together. */
void superpose(const Table *table, const double (*centres)[3], Int count, const double *x,
               Int points, const Int *start, Int runs, Int components, double *restrict out) {
  const double Y = table->harmonics[0];
  Int *near = allocate_bytes(count * sizeof(Int));
  Polar polar;
  Lane radial[3];
  EACH(run, runs) EACH_CHUNK(first, n, start[run], start[run + 1]) {
    double middle[3], radius = enclose(x + first, points, n, middle);
    Int found = list_near(centres, count, middle, radius + table->reach, near);
    EACH(c, found) {
      locate(table, centres[near[c]], x + first, points, n, 0, &polar);
      interpolate(table, 0, &polar, n, components == VALUE ? 1 : 2, radial);
      EACH(p, n) out[first + p] += Y * radial[0][p];
      EACH(k, components - 1) EACH(p, n)
        out[(1 + k) * points + first + p] += Y * radial[1][p] * polar.monomials[1 + k][p];
    }
  }
  free(near);
}
