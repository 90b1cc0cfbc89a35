/* Real matrices between Bloch functions; see fem/bloch.py. Included once for each precision.
 *
 * A number has 1 part if it is real, or 2 if it is complex, and a block's `columns` count parts. */

#define ROWS_AT_ONCE 192 /* of a group; so many stay in the level-2 cache */

/* Multiplies a vector of complex numbers by i. */
static inline Vector NAMED(times_i)(Vector x) {
  Vector swapped, signs;
#pragma GCC unroll 16
  EACH(j, LANES) swapped[j] = x[j ^ 1], signs[j] = j % 2 ? 1 : -1;
  return swapped * signs;
}

/* Multiplies each gathered row of a cell by its phase, or with a sign of -1 by the conjugate. */
static void NAMED(turn)(const Shifts *shifts, Int cell, const Real *phases, Int parts, Real sign,
                        Int vectors, Vector *restrict x) {
  const Int *image = shifts->image + shifts->layout->start[cell];
  if (parts == 2) EACH(i, width(shifts->layout, cell)) {
    Real a = phases[2 * image[i]], b = sign * phases[2 * image[i] + 1];
    Vector *row = x + i * vectors;
    if (a != 1 || b != 0) EACH(v, vectors) row[v] = a * row[v] + b * NAMED(times_i)(row[v]);
  }
}

static void NAMED(gather_shifted)(const Shifts *shifts, Int cell, const Real *phases, Int parts,
                                  const Real *block, Int columns, Vector *out) {
  const Layout *layout = shifts->layout;
  const Int *rows = layout->rows + layout->start[cell];
  NAMED(gather_padded)(rows, width(layout, cell), layout->size, block, columns, out);
  NAMED(turn)(shifts, cell, phases, parts, 1, NAMED(count_vectors)(columns), out);
}

/* out += A block, for the sum A of the cells' symmetric matrices with their phases. */
void NAMED(apply_shifted)(const Shifts *shifts, const Real *matrices, const Real *phases, Int parts,
                          const Real *block, Int columns, Real *out) {
  const Layout *layout = shifts->layout;
  Int vectors = NAMED(count_vectors)(columns);
  Vector *x = allocate_bytes(2 * layout->widest * vectors * VECTOR_BYTES);
  Vector *y = x + layout->widest * vectors;
  EACH(cell, layout->cells) {
    Int n = width(layout, cell);
    NAMED(gather_shifted)(shifts, cell, phases, parts, block, columns, x);
    NAMED(product)(n, vectors, n, matrices + layout->matrix_start[cell], 1, n, x, y);
    NAMED(turn)(shifts, cell, phases, parts, -1, vectors, y);
    NAMED(scatter_padded)(layout->rows + layout->start[cell], n, layout->size, y, columns, out);
  }
  free(x);
}

/* The cells' matrices += the real part of left right^H, with their phases. */
void NAMED(add_shifted_outer)(const Shifts *shifts, const Real *phases, Int parts, const Real *left,
                              const Real *right, Int columns, Real *matrices) {
  const Layout *layout = shifts->layout;
  Int vectors = NAMED(count_vectors)(columns), stride = vectors * LANES;
  Vector *x = allocate_bytes(2 * layout->widest * vectors * VECTOR_BYTES);
  Vector *y = x + layout->widest * vectors;
  EACH(cell, layout->cells) {
    Int n = width(layout, cell);
    NAMED(gather_shifted)(shifts, cell, phases, parts, left, columns, x);
    NAMED(gather_shifted)(shifts, cell, phases, parts, right, columns, y);
    NAMED(multiply)("NT", n, n, columns, x, stride, y, stride, 1,
                    matrices + layout->matrix_start[cell], n);
  }
  free(x);
}

/* Loops over the groups, and over each one's rows in chunks of n that start at `row`. A group has
 * F columns, and C points at the chunk's values: each row's real parts, then any imaginary ones. */
#define EACH_CHUNK_OF_GROUPS(groups, values, parts)                                               \
  EACH(g, groups->layout->cells)                                                                  \
  for (Int F = groups->first[g + 1] - groups->first[g], row = 0, n, all = width(groups->layout, g); \
       n = all - row < ROWS_AT_ONCE ? all - row : ROWS_AT_ONCE, n > 0; row += n)                  \
    for (const Real *C = values + (groups->value_start[g] + row * F) * parts; C; C = 0)

/* Copies a chunk's rows of a block. */
static void NAMED(gather_chunk)(const Groups *groups, Int g, Int row, Int n, const Real *block,
                                Int columns, Vector *out) {
  const Layout *layout = groups->layout;
  NAMED(gather_padded)(layout->rows + layout->start[g] + row, n, layout->size, block, columns, out);
}

/* Room for a chunk's rows, and after them for a group's factors from `copy_factors`. */
static Vector *NAMED(allocate_chunk)(const Groups *groups, Int vectors) {
  return allocate_bytes((ROWS_AT_ONCE + 2 * groups->broadest) * vectors * VECTOR_BYTES);
}

/* Copies a group's factors; if they are complex, then again times sign * i. */
static void NAMED(copy_factors)(const Groups *groups, Int g, const Real *factors, Int parts, Real sign,
                                Int columns, Vector *restrict out) {
  Int vectors = NAMED(count_vectors)(columns), F = groups->first[g + 1] - groups->first[g];
  for (Int f = groups->first[g]; f < groups->first[g + 1]; f++, out += vectors) {
    NAMED(gather_padded)(&f, 1, groups->columns, factors, columns, out);
    if (parts == 2) EACH(v, vectors) out[F * vectors + v] = sign * NAMED(times_i)(out[v]);
  }
}

/* out += C^H block. */
void NAMED(project_groups)(const Groups *groups, const Real *values, Int parts, const Real *block,
                           Int columns, Real *out) {
  Int vectors = NAMED(count_vectors)(columns);
  Vector *x = NAMED(allocate_chunk)(groups, vectors), *z = x + ROWS_AT_ONCE * vectors;
  EACH_CHUNK_OF_GROUPS(groups, values, parts) {
    NAMED(gather_chunk)(groups, g, row, n, block, columns, x);
    NAMED(product)(F * parts, vectors, n, C, 1, F * parts, x, z);
    EACH(f, F) {
      Vector *sums = z + f * vectors;
      Int place = groups->first[g] + f;
      if (parts == 2) EACH(v, vectors) sums[v] -= NAMED(times_i)(sums[F * vectors + v]);
      NAMED(scatter_padded)(&place, 1, groups->columns, sums, columns, out);
    }
  }
  free(x);
}

/* out += C factors. */
void NAMED(expand_groups)(const Groups *groups, const Real *values, Int parts, const Real *factors,
                          Int columns, Real *out) {
  const Layout *layout = groups->layout;
  Int vectors = NAMED(count_vectors)(columns);
  Vector *x = NAMED(allocate_chunk)(groups, vectors), *y = x + ROWS_AT_ONCE * vectors;
  EACH_CHUNK_OF_GROUPS(groups, values, parts) {
    if (!row) NAMED(copy_factors)(groups, g, factors, parts, 1, columns, y);
    NAMED(product)(n, vectors, F * parts, C, F * parts, 1, y, x);
    NAMED(scatter_padded)(layout->rows + layout->start[g] + row, n, layout->size, x, columns, out);
  }
  free(x);
}

/* out += conj(block) factors^T, where the groups have values. */
void NAMED(add_group_outer)(const Groups *groups, Int parts, const Real *block, const Real *factors,
                            Int columns, Real *out) {
  Int vectors = NAMED(count_vectors)(columns), stride = vectors * LANES;
  Vector *x = NAMED(allocate_chunk)(groups, vectors), *y = x + ROWS_AT_ONCE * vectors;
  EACH_CHUNK_OF_GROUPS(groups, out, parts) {
    if (!row) NAMED(copy_factors)(groups, g, factors, parts, -1, columns, y);
    NAMED(gather_chunk)(groups, g, row, n, block, columns, x);
    NAMED(multiply)("NT", n, F * parts, columns, x, stride, y, stride, 1, (Real *)C, F * parts);
  }
  free(x);
}

/* folded += the sum of the terms times their phases; or, transposed, values += the real part of
 * folded times the phases. */
void NAMED(fold_terms)(const Terms *terms, const Real *phases, Int parts, Int transposed,
                       Real *values, Real *folded) {
  const Groups *groups = terms->groups;
  Int t = 0, room = terms->stored, left = groups->stored * parts;
  EACH(g, groups->layout->cells) {
    Int F = groups->first[g + 1] - groups->first[g];
    EACH(row, width(groups->layout, g)) {
      Int count = 0;
      while (t + count < terms->start[g + 1] && terms->place[t + count] == row) count++;
      for (Int f = 0; f < F; f += LANES) {
        Vector re = {0}, im = {0};
        if (transposed) re = NAMED(peek)(folded + f, F - f, left - f);
        if (transposed && parts == 2) im = NAMED(peek)(folded + F + f, F - f, left - F - f);
        EACH(i, count) {
          const Real *phase = phases + parts * terms->image[t + i];
          Real a = phase[0], b = phase[parts - 1], *term = values + i * F + f;
          if (transposed) NAMED(add_to)(a * re - b * im, term, room - i * F - f);
          else {
            Vector value = NAMED(peek)(term, F - f, room - i * F - f);
            re += a * value, im += b * value;
          }
        }
        if (!transposed) NAMED(add_to)(re, folded + f, left - f);
        if (!transposed && parts == 2) NAMED(add_to)(im, folded + F + f, left - F - f);
      }
      t += count, values += count * F, room -= count * F, folded += parts * F, left -= parts * F;
    }
  }
}

#undef EACH_CHUNK_OF_GROUPS
#undef Vector
#undef LANES
