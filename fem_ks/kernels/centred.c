/* Atom-centred functions R(r) Y_lm and their derivatives. */

/* Points are handled in chunks, so that a cell's work stays in the level-2 cache. */
#define CHUNK 80
typedef double Lane[CHUNK];

static Int chunk_length(Int points) {
  Int chunks = (points + CHUNK - 1) / CHUNK;
  return chunks ? pad((points + chunks - 1) / chunks) : 0;
}

/* Loops over [begin, end) in about even chunks of n points that start at `first`. */
#define EACH_CHUNK(first, n, begin, end)                                \
  for (Int first = (begin), n = chunk_length((end) - first);            \
       first < (end) && (n = n < (end) - first ? n : (end) - first); first += n)

static Lane *allocate(Int lanes) { return allocate_bytes((lanes + 1) * sizeof(Lane)); }

/* Components: the value; x, y, z; xx, xy, xz, yy, yz, zz. */
enum { VALUE = 1, GRADIENT = 4, HESSIAN = 10, MONOMIALS = 84 /* up to degree 6 */ };
enum { TAU = 4 }; /* its place among the ingredients */
static const int SECOND[3][3] = {{4, 5, 6}, {5, 7, 8}, {6, 8, 9}};

typedef struct {
  Lane inverse, offset, monomials[MONOMIALS]; /* 1/r; r less its interval's start; of x/r */
  int interval[CHUNK];
} Polar;

/* The knots are even in the square root of r, or in the root of that. */
INLINE void find_intervals(const Table *table, int is_steep, const double *centre, const double *x,
                           Int stride, Int n, Polar *restrict polar) {
  const double last = table->intervals, power = last * last * (is_steep ? last * last : 1);
  const double scale = power / table->reach, step = 1 / scale;
  Lane *m = polar->monomials;
  EACH(p, n) {
    /* The nudge gives a direction to a point that lies on the centre. */
    double dx = x[p] - centre[0], dy = x[stride + p] - centre[1];
    double dz = x[2 * stride + p] - centre[2] + 1e-30;
    double r = sqrt(dx * dx + dy * dy + dz * dz), root = sqrt(r * scale);
    int interval = polar->interval[p] = at_most(is_steep ? sqrt(root) : root, last);
    double square = (double)interval * interval, inverse = polar->inverse[p] = 1 / r;
    polar->offset[p] = r - square * (is_steep ? square : 1) * step;
    m[0][p] = 1, m[1][p] = dx * inverse, m[2][p] = dy * inverse, m[3][p] = dz * inverse;
  }
}

static void locate(const Table *table, const double *centre, const double *x, Int stride, Int n,
                   Int l_max, Polar *restrict polar) {
  if (table->is_steep) find_intervals(table, 1, centre, x, stride, n, polar);
  else find_intervals(table, 0, centre, x, stride, n, polar);
  Lane *m = polar->monomials;
  /* Each degree is x times all of the one before, y times those with no x, and z times the last. */
  for (Int degree = 2, k = 4; degree <= l_max; degree++) {
    Int stop = k, counts[3] = {degree * (degree + 1) / 2, degree, 1};
    EACH(axis, 3) for (Int j = stop - counts[axis]; j < stop; j++, k++)
      EACH(p, n) m[k][p] = m[1 + axis][p] * m[j][p];
  }
}

/* The first few of R, R' and R'' of one shell. */
static void interpolate(const Table *table, Int shell, const Polar *restrict polar, Int n,
                        Int orders, Lane *restrict radial) {
  const double(*cubics)[4] = table->cubics + shell * (table->intervals + 1);
  const double *t = polar->offset, *inverse = polar->inverse;
  double c[CHUNK][4];
  EACH(p, n) memcpy(c[p], cubics[polar->interval[p]], sizeof c[p]);
  if (orders == 1) EACH(p, n)
    radial[0][p] = c[p][0] + t[p] * (c[p][1] + t[p] * (c[p][2] + t[p] * c[p][3]));
  else EACH(p, n) {
    radial[0][p] = c[p][0] + t[p] * (c[p][1] + t[p] * (c[p][2] + t[p] * c[p][3]));
    radial[1][p] = c[p][1] + t[p] * (2 * c[p][2] + 3 * t[p] * c[p][3]);
    radial[2][p] = 2 * c[p][2] + 6 * t[p] * c[p][3];
  }
  if (table->over_r) EACH(k, orders) EACH(p, n)
    radial[k][p] = (radial[k][p] - (k ? k * radial[k - 1][p] : 0)) * inverse[p];
}

/* A solid harmonic and its derivatives on the unit sphere. */
static void harmonic(const Table *table, Int lm, const Polar *polar, Int n, Int components,
                     Lane *restrict out) {
  EACH(k, components) {
    EACH(p, n) out[k][p] = 0;
    EACH(term, table->monomials) {
      double coefficient = table->harmonics[(lm * HESSIAN + k) * table->monomials + term];
      if (coefficient != 0) EACH(p, n) out[k][p] += coefficient * polar->monomials[term][p];
    }
  }
}

/* All of a table's functions at n <= CHUNK points: out[component][function]. */
static void tabulate(const Table *table, const double *centre, const double *x, Int stride, Int n,
                     Int components, Lane *restrict out) {
  Polar polar;
  Lane radial[3], S[HESSIAN], ratio, slope;
  Int l_max = 0, f = 0, F = table->functions;
  EACH(shell, table->shells) if (table->l[shell] > l_max) l_max = table->l[shell];
  locate(table, centre, x, stride, n, l_max, &polar);
  const Lane *unit = polar.monomials + 1;
  EACH(shell, table->shells) {
    Int l = table->l[shell];
    interpolate(table, shell, &polar, n, components == VALUE ? 1 : 3, radial);
    if (components > VALUE) EACH(p, n)
      ratio[p] = radial[0][p] * polar.inverse[p], slope[p] = radial[1][p] - l * ratio[p];
    for (Int lm = l * l; lm < (l + 1) * (l + 1); lm++, f++) {
      harmonic(table, lm, &polar, n, components, S);
      EACH(p, n) out[f][p] = radial[0][p] * S[0][p];
      if (components >= GRADIENT) EACH(i, 3) EACH(p, n)
        out[(1 + i) * F + f][p] = slope[p] * unit[i][p] * S[0][p] + ratio[p] * S[1 + i][p];
      if (components == HESSIAN) EACH(i, 3) EACH(j, i + 1) EACH(p, n) {
        double inverse = polar.inverse[p], both = unit[i][p] * unit[j][p];
        double curvature = radial[2][p] - l * (2 * slope[p] + (l - 1) * ratio[p]) * inverse;
        double mixed = S[0][p] * ((i == j) - both) + unit[i][p] * S[1 + j][p] +
                       unit[j][p] * S[1 + i][p];
        out[SECOND[i][j] * F + f][p] = curvature * both * S[0][p] +
                                       (slope[p] * mixed + ratio[p] * S[SECOND[i][j]][p]) * inverse;
      }
    }
  }
}

/* out[component][function][point] += the table's functions, on ranges of the points x[3][]. */
void add_centred(const Table *table, const double *centre, const double *x, Int points,
                 const Int (*ranges)[2], Int n_ranges, Int components, double *restrict out) {
  Lane *values = allocate(components * table->functions);
  EACH(range, n_ranges) EACH_CHUNK(first, n, ranges[range][0], ranges[range][1]) {
    tabulate(table, centre, x + first, points, n, components, values);
    EACH(row, components * table->functions) EACH(p, n)
      out[row * points + first + p] += values[row][p];
  }
  free(values);
}

/* field[component][point] += the table's functions times some factors. Transposed, the factors get
 * the sums of the field times each function. */
void combine_centred(const Table *table, const double *centre, const double *x, Int points,
                     const Int (*ranges)[2], Int n_ranges, Int transposed,
                     double *restrict factors, Int components, double *restrict field) {
  Int F = table->functions;
  Lane *restrict values = allocate(components * F), *restrict sums = allocate(F);
  memset(sums, 0, F * sizeof(Lane));
  EACH(range, n_ranges) EACH_CHUNK(first, n, ranges[range][0], ranges[range][1]) {
    tabulate(table, centre, x + first, points, n, components, values);
    EACH(k, components) EACH(j, F) {
      double *restrict row = field + k * points + first;
      if (transposed) EACH(p, n) sums[j][p] += row[p] * values[k * F + j][p];
      else EACH(p, n) row[p] += factors[j] * values[k * F + j][p];
    }
  }
  EACH(j, F) EACH(p, CHUNK) factors[j] += sums[j][p];
  free(values), free(sums);
}
