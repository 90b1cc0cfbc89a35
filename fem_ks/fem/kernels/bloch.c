/* Real matrices between Bloch functions; see fem/bloch.py. Included once for each precision.
 *
 * A number has 1 part if it is real, or 2 if it is complex, and a block's `columns` count parts. */

#define Vector NAMED(Simd)
#define LANES (Int)(VECTOR_BYTES / sizeof(Real))
#define ROWS_AT_ONCE 192 /* of a group; so many stay in the level-2 cache */

static Int NAMED(pad)(Int columns) { return (columns + LANES - 1) / LANES * LANES; }

/* Multiplies each gathered row of a cell by its phase, or with a sign of -1 by the conjugate. */
static void NAMED(turn)(const Shifts *shifts, Int cell, const Real *phases, Int parts, Real sign,
                        Int stride, Real *restrict x) {
  const Int *image = shifts->image + shifts->layout->start[cell];
  if (parts == 2) EACH(i, width(shifts->layout, cell)) {
    Real a = phases[2 * image[i]], b = sign * phases[2 * image[i] + 1], *row = x + i * stride;
    if (a != 1 || b != 0) EACH(j, stride / 2) {
      Real re = row[2 * j], im = row[2 * j + 1];
      row[2 * j] = a * re - b * im, row[2 * j + 1] = a * im + b * re;
    }
  }
}

/* out += A block, for the sum A of the cells' matrices with their phases. */
void NAMED(apply_shifted)(const Shifts *shifts, const Real *matrices, const Real *phases, Int parts,
                          const Real *block, Int columns, Real *out) {
  const Layout *layout = shifts->layout;
  Int stride = NAMED(pad)(columns);
  Real *x = allocate_bytes(2 * layout->widest * stride * sizeof(Real));
  Real *y = x + layout->widest * stride;
  EACH(cell, layout->cells) {
    const Int *rows = layout->rows + layout->start[cell], n = width(layout, cell);
    NAMED(gather)(rows, n, block, columns, stride, x);
    NAMED(turn)(shifts, cell, phases, parts, 1, stride, x);
    NAMED(product)(n, stride / LANES, n, matrices + layout->matrix_start[cell], n, 1, (Vector *)x,
                   (Vector *)y);
    NAMED(turn)(shifts, cell, phases, parts, -1, stride, y);
    NAMED(scatter)(rows, n, y, columns, stride, out);
  }
  free(x);
}

/* The cells' matrices += the real part of left right^H, with their phases. */
void NAMED(add_shifted_outer)(const Shifts *shifts, const Real *phases, Int parts, const Real *left,
                              const Real *right, Int columns, Real *matrices) {
  const Layout *layout = shifts->layout;
  Real *x = allocate_bytes(2 * layout->widest * columns * sizeof(Real));
  Real *y = x + layout->widest * columns;
  EACH(cell, layout->cells) {
    Int n = width(layout, cell);
    NAMED(gather_cell)(layout, cell, left, columns, x);
    NAMED(gather_cell)(layout, cell, right, columns, y);
    NAMED(turn)(shifts, cell, phases, parts, 1, columns, x);
    NAMED(turn)(shifts, cell, phases, parts, 1, columns, y);
    NAMED(multiply)("NT", n, n, columns, x, columns, y, columns, 1,
                    matrices + layout->matrix_start[cell], n);
  }
  free(x);
}

/* Loops over the groups, and over each one's rows in chunks of n that start at `row`. A group has
 * F columns, and C points at the chunk's values. */
#define EACH_CHUNK_OF_GROUPS(groups, values, parts)                                               \
  EACH(g, groups->layout->cells)                                                                  \
  for (Int F = groups->first[g + 1] - groups->first[g], row = 0, n, all = width(groups->layout, g); \
       n = all - row < ROWS_AT_ONCE ? all - row : ROWS_AT_ONCE, n > 0; row += n)                  \
    for (const Real *C = values + (groups->value_start[g] + row * F) * parts; C; C = 0)

/* out += C^H block. */
void NAMED(project_groups)(const Groups *groups, const Real *values, Int parts, const Real *block,
                           Int columns, Real *out) {
  Int stride = NAMED(pad)(columns);
  Real *x = allocate_bytes((ROWS_AT_ONCE + 2 * groups->broadest) * stride * sizeof(Real));
  Real *z = x + ROWS_AT_ONCE * stride;
  EACH_CHUNK_OF_GROUPS(groups, values, parts) {
    const Int *rows = groups->layout->rows + groups->layout->start[g] + row;
    NAMED(gather)(rows, n, block, columns, stride, x);
    NAMED(product)(F * parts, stride / LANES, n, C, 1, F * parts, (Vector *)x, (Vector *)z);
    EACH(f, F) {
      Real *restrict y = out + (groups->first[g] + f) * columns;
      const Real *re = z + f * parts * stride, *im = re + stride;
      EACH(j, columns) y[j] += re[j];
      if (parts == 2) EACH(j, columns / 2) y[2 * j] += im[2 * j + 1], y[2 * j + 1] -= im[2 * j];
    }
  }
  free(x);
}

/* Copies F rows; if they are complex, each is followed by itself times sign * i. */
static void NAMED(interleave)(const Real *factors, Int F, Int parts, Real sign, Int columns,
                              Int stride, Real *restrict out) {
  EACH(f, F) {
    const Real *y = factors + f * columns;
    Real *re = out + f * parts * stride, *im = re + stride;
    EACH(j, columns) re[j] = y[j];
    if (parts == 2) EACH(j, columns / 2) im[2 * j] = -sign * y[2 * j + 1], im[2 * j + 1] = sign * y[2 * j];
  }
}

/* out += C factors. */
void NAMED(expand_groups)(const Groups *groups, const Real *values, Int parts, const Real *factors,
                          Int columns, Real *out) {
  Int stride = NAMED(pad)(columns);
  Real *x = allocate_bytes((ROWS_AT_ONCE + 2 * groups->broadest) * stride * sizeof(Real));
  Real *y = x + ROWS_AT_ONCE * stride;
  EACH_CHUNK_OF_GROUPS(groups, values, parts) {
    if (!row) NAMED(interleave)(factors + groups->first[g] * columns, F, parts, 1, columns, stride, y);
    NAMED(product)(n, stride / LANES, F * parts, C, F * parts, 1, (Vector *)y, (Vector *)x);
    NAMED(scatter)(groups->layout->rows + groups->layout->start[g] + row, n, x, columns, stride, out);
  }
  free(x);
}

/* out += conj(block) factors^T, where the groups have values. */
void NAMED(add_group_outer)(const Groups *groups, Int parts, const Real *block, const Real *factors,
                            Int columns, Real *out) {
  Real *x = allocate_bytes((ROWS_AT_ONCE + 2 * groups->broadest) * columns * sizeof(Real));
  Real *y = x + ROWS_AT_ONCE * columns;
  EACH_CHUNK_OF_GROUPS(groups, out, parts) {
    const Int *rows = groups->layout->rows + groups->layout->start[g] + row;
    if (!row) NAMED(interleave)(factors + groups->first[g] * columns, F, parts, -1, columns, columns, y);
    NAMED(gather)(rows, n, block, columns, columns, x);
    NAMED(multiply)("NT", n, F * parts, columns, x, columns, y, columns, 1, (Real *)C, F * parts);
  }
  free(x);
}

/* folded += the terms times their phases; or, transposed, values += the real part of that. */
void NAMED(fold_terms)(const Terms *terms, const Real *phases, Int parts, Int transposed,
                       Real *values, Real *folded) {
  const Groups *groups = terms->groups;
  EACH(g, groups->layout->cells) {
    Int F = groups->first[g + 1] - groups->first[g];
    for (Int t = terms->start[g]; t < terms->start[g + 1]; t++, values += F) {
      Real *restrict v = values, *restrict C = folded + (groups->value_start[g] + terms->place[t] * F) * parts;
      Real a = phases[parts * terms->image[t]], b = phases[parts * terms->image[t] + parts - 1];
      if (parts == 1 && transposed) EACH(f, F) v[f] += a * C[f];
      else if (parts == 1) EACH(f, F) C[f] += a * v[f];
      else if (transposed) EACH(f, F) v[f] += a * C[2 * f] - b * C[2 * f + 1];
      else EACH(f, F) C[2 * f] += a * v[f], C[2 * f + 1] += b * v[f];
    }
  }
}

#undef EACH_CHUNK_OF_GROUPS
#undef Vector
#undef LANES
