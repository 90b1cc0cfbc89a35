/* The functional of Perdew, Burke and Ernzerhof, Phys. Rev. Lett. 77, 3865 (1996), with libxc's
 * constants and thresholds. */

static const double THINNEST_EXCHANGE = 1e-15, THINNEST_CORRELATION = 1e-12;
static const double FLATTEST_EXCHANGE = 1e-40, FLATTEST_CORRELATION = 1e-32; /* one spin's sigma */
static const double LEAST_SHARE = 0x1p-52;           /* 1 + zeta or 1 - zeta */
static const double FERMI = 3.0936677262801360;      /* k_F / n^(1/3) */
static const double SEITZ = 0.62035049089940001;     /* r_s n^(1/3) */
static const double GAMMA = (1 - M_LN2) / (M_PI * M_PI);
static const double CUBE_ROOT_OF_16 = 2.5198420997897464;

/* A function and its derivative. */
typedef struct {
  double value, slope;
} Jet;

/* A, alpha_1 and beta_1 to beta_4 of Perdew and Wang, Phys. Rev. B 45, 13244 (1992). */
static const double PAIRED[] = {0.0310907, 0.21370, 7.5957, 3.5876, 1.6382, 0.49294};
static const double ALIGNED[] = {0.01554535, 0.20548, 14.1189, 6.1977, 3.3662, 0.62517};
static const double SOFTNESS[] = {0.0168869, 0.11125, 10.357, 3.6231, 0.88026, 0.49671};

/* Their G, with its derivative by ln n, from s = sqrt r_s. */
INLINE Jet fit_gas(const double *c, double s) {
  double Q = 2 * c[0] * s * (c[2] + s * (c[3] + s * (c[4] + s * c[5])));
  double rise = c[0] * s * (c[2] + s * (2 * c[3] + s * (3 * c[4] + s * 4 * c[5])));
  double inverse = 1 / (Q * (1 + Q)), L = log_one_plus((1 + Q) * inverse), linear = c[1] * s * s;
  return (Jet){-2 * c[0] * (1 + linear) * L,
               2 * c[0] / 3 * (linear * L - (1 + linear) * rise * inverse)};
}

/* What is known at some points, and what is summed there. Derivatives by sigma are taken with
 * respect to |grad rho|^2 of one spin in exchange, and of both in correlation. */
typedef struct {
  Lane rho[2], sigma[2], total_sigma;
  Lane energy, by_rho[2], by_sigma[2], by_total_sigma;
} Gas;

/* The exchange of each spin is half of that of a paired gas with twice its density. */
INLINE void set_exchange(const Pbe *pbe, int spins, Int n, Gas *restrict gas) {
  const double kappa = pbe->kappa, mu = pbe->mu / (4 * FERMI * FERMI) * spins * spins;
  const double strength = -0.75 / M_PI * FERMI * pbe->exchange;
  EACH(p, n) gas->energy[p] = 0;
  EACH(spin, spins) EACH(p, n) {
    double rho = gas->rho[spin][p], paired = at_least(spins * rho, 2 * THINNEST_EXCHANGE);
    double root = inverse_cube_root(paired), square = root * root, fourth = square * square;
    double local = (paired > 2 * THINNEST_EXCHANGE ? strength : 0) * paired * square;
    double per_sigma = mu * fourth * fourth;
    double x = per_sigma * at_least(gas->sigma[spin][p], FLATTEST_EXCHANGE);
    double damping = kappa / (kappa + x), F = 1 + x * damping, slope = damping * damping;
    gas->energy[p] += rho * local * F;
    gas->by_rho[spin][p] = local * (4 / 3. * F - 8 / 3. * x * slope);
    gas->by_sigma[spin][p] = rho * local * slope * per_sigma;
  }
  if (spins == 2) EACH(p, n) {
    double a = gas->rho[0][p], b = gas->rho[1][p];
    gas->energy[p] *= (a + b) / (at_least(a, THINNEST_EXCHANGE) + at_least(b, THINNEST_EXCHANGE));
  }
}

/* Each loop is short enough for the processor to overlap one vector of points with the next. */
INLINE void add_correlation(const Pbe *pbe, int spins, Int n, Gas *restrict gas) {
  Lane total, root, s, share[2], share_root[2], phi, phi_slope, u;
  Lane uniform, by_log, by_zeta; /* the uniform gas's energy for each electron, and its slopes */
  EACH(p, n) {
    total[p] = 0;
    EACH(spin, spins) total[p] += at_least(gas->rho[spin][p], THINNEST_CORRELATION);
    root[p] = inverse_cube_root(total[p]), s[p] = sqrt(SEITZ * root[p]);
  }
  EACH(p, n) {
    Jet paired = fit_gas(PAIRED, s[p]);
    uniform[p] = paired.value, by_log[p] = paired.slope, phi[p] = 1;
  }
  if (spins == 2) {
    EACH(spin, 2) EACH(p, n) {
      double rho = at_least(gas->rho[spin][p], THINNEST_CORRELATION);
      share[spin][p] = at_least(2 * rho * root[p] * root[p] * root[p], LEAST_SHARE);
      share_root[spin][p] = inverse_cube_root(share[spin][p]);
    }
    EACH(p, n) {
      const double range = CUBE_ROOT_OF_16 - 2, flatness = 9 * range / 8; /* 1 / f''(0) */
      double a = share[0][p], b = share[1][p], ra = share_root[0][p], rb = share_root[1][p];
      double z = (a - b) / 2, cube = z * z * z, fourth = z * cube;
      double f = (a * a * ra * ra + b * b * rb * rb - 2) * (1 / range);
      double f_slope = 4 / (3 * range) * (a * ra * ra - b * rb * rb);
      phi[p] = (a * ra + b * rb) / 2;
      phi_slope[p] = ((a > LEAST_SHARE ? ra : 0) - (b > LEAST_SHARE ? rb : 0)) * (1 / 3.);
      Jet aligned = fit_gas(ALIGNED, s[p]), soft = fit_gas(SOFTNESS, s[p]);
      double quartic = aligned.value - uniform[p] + flatness * soft.value;
      double rise = fourth * quartic - flatness * soft.value;
      by_zeta[p] = f_slope * rise + 4 * f * cube * quartic;
      double quartic_slope = aligned.slope - by_log[p] + flatness * soft.slope;
      by_log[p] += f * (fourth * quartic_slope - flatness * soft.slope);
      uniform[p] += f * rise;
    }
  }
  EACH(p, n) u[p] = -exp_less_one(uniform[p] / (GAMMA * phi[p] * phi[p] * phi[p]));
  /* With y = A t^2, the sum of the uniform gas's energy and H is g ln(1 - u / (1 + y + y^2)). */
  const double beta = pbe->beta / GAMMA * M_PI / (16 * FERMI);
  EACH(p, n) {
    double rho = gas->rho[0][p] + (spins == 2 ? gas->rho[1][p] : 0), r = root[p], cube = r * r * r;
    double is_on = rho < THINNEST_CORRELATION ? 0 : 1, g = is_on * GAMMA * phi[p] * phi[p] * phi[p];
    double per_sigma = beta * cube * cube * r * (1 - u[p]) / (u[p] * phi[p] * phi[p]);
    double y = per_sigma * gas->total_sigma[p], D = 1 + y + y * y, inverse = 1 / (D * (D - u[p]));
    double E = g * log_one_plus(-u[p] * (D - u[p]) * inverse);
    double by_y = g * u[p] * (1 + 2 * y) * inverse;
    double by_uniform = is_on * ((1 - u[p]) * D + y * (1 + 2 * y)) * inverse;
    double common = E + by_uniform * by_log[p] - 7 / 3. * y * by_y;
    gas->energy[p] += rho * E;
    gas->by_total_sigma[p] = total[p] * by_y * per_sigma;
    if (spins == 2) {
      double by_phi = (3 * (E - uniform[p] * by_uniform) - 2 * y * by_y) / phi[p];
      double tilt = by_uniform * by_zeta[p] + by_phi * phi_slope[p];
      gas->by_rho[0][p] += common + share[1][p] * tilt;
      gas->by_rho[1][p] += common - share[0][p] * tilt;
    } else {
      gas->by_rho[0][p] += common;
    }
  }
}

INLINE void evaluate_gas(const Pbe *pbe, int spins, const double *restrict density, Int points,
                         double *restrict energy, double *restrict potential) {
  Gas gas;
  Lane sum[3];
  EACH_CHUNK(first, n, 0, points) {
#define FIELD(field, spin, k) field[((spin) * GRADIENT + (k)) * points + first + p]
    EACH(p, n) {
      gas.total_sigma[p] = 0;
      EACH(spin, spins) gas.rho[spin][p] = at_least(FIELD(density, spin, 0), 0);
      EACH(spin, spins) gas.sigma[spin][p] = 0;
      EACH(k, 3) {
        sum[k][p] = 0;
        EACH(spin, spins) {
          double slope = FIELD(density, spin, 1 + k);
          gas.sigma[spin][p] += slope * slope, sum[k][p] += slope;
        }
        gas.total_sigma[p] += sum[k][p] * sum[k][p];
      }
      EACH(spin, spins)
        gas.total_sigma[p] += at_least(FLATTEST_CORRELATION - gas.sigma[spin][p], 0);
    }
    set_exchange(pbe, spins, n, &gas), add_correlation(pbe, spins, n, &gas);
    EACH(p, n) energy[first + p] = gas.energy[p];
    EACH(spin, spins) {
      EACH(p, n) FIELD(potential, spin, 0) = gas.by_rho[spin][p];
      EACH(k, 3) EACH(p, n) FIELD(potential, spin, 1 + k) =
          2 * (gas.by_sigma[spin][p] * FIELD(density, spin, 1 + k) +
               gas.by_total_sigma[p] * sum[k][p]);
    }
#undef FIELD
  }
}

/* The energy in each volume, and its derivatives by each spin's density and by its gradient. */
void evaluate_pbe(const Pbe *pbe, const double *density, Int spins, Int points, double *energy,
                  double *potential) {
  if (spins == 1) evaluate_gas(pbe, 1, density, points, energy, potential);
  else evaluate_gas(pbe, 2, density, points, energy, potential);
}
