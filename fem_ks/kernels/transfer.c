/* From one level of the preconditioner to the next, in fem/space/interpolation.py. */

/* One row of `apply_rows`, on some whole vectors of the columns. */
static inline __attribute__((always_inline)) void apply_row(
    int vectors, Int entries, const Int *indices, const float *values, Int transposed, Int columns,
    NAMED(Unaligned) *restrict tall, float *restrict wide) {
  Vector held[4];
  EACH(v, vectors) held[v] = tall[v];
  EACH(k, entries) {
    NAMED(Unaligned) *other = (void *)(wide + indices[k] * columns);
    if (transposed) EACH(v, vectors) other[v] += values[k] * held[v];
    else EACH(v, vectors) held[v] += values[k] * other[v];
  }
  if (!transposed) EACH(v, vectors) tall[v] = held[v];
}

/* tall += T wide, or wide += T^T tall, where each of the pattern's cells is a row of T. */
void apply_rows(const Layout *pattern, const float *values, Int transposed, Int columns,
                float *restrict tall, float *restrict wide) {
  EACH(i, pattern->cells) {
    const Int entries = width(pattern, i), *indices = pattern->rows + pattern->start[i];
    const float *T = values + pattern->start[i];
    float *row = tall + i * columns;
    Int j = 0;
    for (; j + 4 * LANES <= columns; j += 4 * LANES)
      apply_row(4, entries, indices, T, transposed, columns, (void *)(row + j), wide + j);
    for (; j + LANES <= columns; j += LANES)
      apply_row(1, entries, indices, T, transposed, columns, (void *)(row + j), wide + j);
    if (columns == 1) EACH(k, entries) {
      if (transposed) wide[indices[k]] += T[k] * *row;
      else *row += T[k] * wide[indices[k]];
    }
    else if (j < columns) {
      const Int room = (pattern->cells - i) * columns - j;
      Vector value = transposed ? NAMED(peek)(row + j, columns - j, room) : (Vector){0};
      EACH(k, entries) {
        float *other = wide + indices[k] * columns + j;
        const Int left = (pattern->size - indices[k]) * columns - j;
        if (transposed) NAMED(add_to)(T[k] * value, other, left);
        else value += T[k] * NAMED(peek)(other, columns - j, left);
      }
      if (!transposed) NAMED(add_to)(value, row + j, room);
    }
  }
}
