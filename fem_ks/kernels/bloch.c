/* Real matrices between Bloch functions; see fem/enriched/bloch.py. Included once for each precision.
 *
 * A number has 1 part if it is real, or 2 if it is complex, and a block's `columns` count parts. */

#define ROWS_AT_ONCE 192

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
  EACH(visit, layout->cells) {
    Int cell = layout->order[visit], n = width(layout, cell);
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

/* The n rows that a group of F columns has among the ROWS_AT_ONCE of a block that come before
 * `stop`. Every group gets its turn at those while they are in the cache. */
typedef struct {
  const Groups *groups;
  Int parts, vectors, stop, group, F, n, *done;
  Int offset; /* of its values: each row's real parts, and then any imaginary ones */
  const Int *rows;
  Vector *x, *factors; /* room for its rows, and for its group's factors */
} NAMED(Chunk);

static NAMED(Chunk) NAMED(start_chunks)(const Groups *groups, Int parts, Int columns) {
  Int vectors = NAMED(count_vectors)(columns);
  Vector *x = allocate_bytes((ROWS_AT_ONCE + 2 * groups->broadest) * vectors * VECTOR_BYTES);
  return (NAMED(Chunk)){groups, parts, vectors, ROWS_AT_ONCE, -1, .x = x,
                        .factors = x + ROWS_AT_ONCE * vectors,
                        .done = allocate_bytes(groups->layout->cells * sizeof(Int))};
}

/* Moves on to the next chunk, or frees the memory if there is none. */
static int NAMED(next_chunk)(NAMED(Chunk) *c) {
  const Layout *layout = c->groups->layout;
  for (; c->stop - ROWS_AT_ONCE < layout->size; c->stop += ROWS_AT_ONCE, c->group = -1)
    while (++c->group < layout->cells) {
      Int g = c->group, first = c->done[g], left = width(layout, g) - first, n = 0;
      c->rows = layout->rows + layout->start[g] + first;
      while (n < left && c->rows[n] < c->stop) n++;
      if (!n) continue;
      c->n = n, c->done[g] += n, c->F = c->groups->first[g + 1] - c->groups->first[g];
      c->offset = (c->groups->value_start[g] + first * c->F) * c->parts;
      return 1;
    }
  free(c->x), free(c->done);
  return 0;
}

#define EACH_CHUNK_OF_GROUPS(c) \
  for (NAMED(Chunk) c = NAMED(start_chunks)(groups, parts, columns); NAMED(next_chunk)(&c);)

/* Copies its group's factors; if they are complex, then again times sign * i. */
static void NAMED(copy_factors)(const NAMED(Chunk) *c, const Real *factors, Int columns, Real sign) {
  EACH(f, c->F) {
    Int row = c->groups->first[c->group] + f;
    Vector *out = c->factors + f * c->vectors, *again = out + c->F * c->vectors;
    NAMED(gather_padded)(&row, 1, c->groups->columns, factors, columns, out);
    if (c->parts == 2) EACH(v, c->vectors) again[v] = sign * NAMED(times_i)(out[v]);
  }
}

/* out += C^H block. */
void NAMED(project_groups)(const Groups *groups, const Real *values, Int parts, const Real *block,
                           Int columns, Real *out) {
  EACH_CHUNK_OF_GROUPS(c) {
    NAMED(gather_padded)(c.rows, c.n, groups->layout->size, block, columns, c.x);
    NAMED(product)(c.F * parts, c.vectors, c.n, values + c.offset, 1, c.F * parts, c.x, c.factors);
    EACH(f, c.F) {
      Int row = groups->first[c.group] + f;
      Vector *sums = c.factors + f * c.vectors, *more = sums + c.F * c.vectors;
      if (parts == 2) EACH(v, c.vectors) sums[v] -= NAMED(times_i)(more[v]);
      NAMED(scatter_padded)(&row, 1, groups->columns, sums, columns, out);
    }
  }
}

/* out += C factors. */
void NAMED(expand_groups)(const Groups *groups, const Real *values, Int parts, const Real *factors,
                          Int columns, Real *out) {
  EACH_CHUNK_OF_GROUPS(c) {
    NAMED(copy_factors)(&c, factors, columns, 1);
    NAMED(product)(c.n, c.vectors, c.F * parts, values + c.offset, c.F * parts, 1, c.factors, c.x);
    NAMED(scatter_padded)(c.rows, c.n, groups->layout->size, c.x, columns, out);
  }
}

/* out += conj(block) factors^T, where the groups have values. */
void NAMED(add_group_outer)(const Groups *groups, Int parts, const Real *block, const Real *factors,
                            Int columns, Real *out) {
  EACH_CHUNK_OF_GROUPS(c) {
    Int stride = c.vectors * LANES;
    NAMED(copy_factors)(&c, factors, columns, -1);
    NAMED(gather_padded)(c.rows, c.n, groups->layout->size, block, columns, c.x);
    NAMED(multiply)("NT", c.n, c.F * parts, columns, c.x, stride, c.factors, stride, 1,
                    out + c.offset, c.F * parts);
  }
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
