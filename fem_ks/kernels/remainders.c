/* How much of an atom's functions the polynomials miss; see fem/enriched/enrichment.py. */

/* out[index] = the mean of sum occupation * (f - If)^2 over each of some cells, by a rule. The hats
 * are those of the cell's nodes, and then those of the rule's points. */
void measure_remainders(const Quadrature *q, const Table *table, const double *occupations,
                        const Int *cells, const double (*centres)[3], Int n_cells,
                        const double *hats, Int places, const double *shapes, Int nodes, Int points,
                        const double *weights, double *out) {
  const Int F = table->functions, vectors = count_vectors(points);
  const Int stride = vectors * VECTOR_BYTES / sizeof(double);
  if (places != nodes + points) abort();
  Lane *f = allocate(F);
  double *values = allocate_bytes(F * places * sizeof(double));
  double *padded = allocate_bytes((nodes + F) * vectors * VECTOR_BYTES);
  double *If = padded + nodes * stride;
  EACH(i, nodes) EACH(p, points) padded[i * stride + p] = shapes[i * points + p];
  EACH(index, n_cells) {
    const double(*corners)[3] = q->corners[cells[index]];
    EACH_CHUNK(first, n, 0, places) {
      Lane x[3];
      const double *h = hats + first;
      EACH(k, 3) EACH(p, n)
        x[k][p] = corners[0][k] * h[p] + corners[1][k] * h[places + p] +
                  corners[2][k] * h[2 * places + p] + corners[3][k] * h[3 * places + p];
      tabulate(table, centres[index], x[0], CHUNK, n, VALUE, f);
      EACH(j, F) memcpy(values + j * places + first, f[j], n * sizeof(double));
    }
    product(F, vectors, nodes, values, places, 1, (Simd *)padded, (Simd *)If);
    double sum = 0;
    EACH(j, F) EACH(p, points) {
      double remainder = values[j * places + nodes + p] - If[j * stride + p];
      sum += occupations[j] * weights[p] * remainder * remainder;
    }
    out[index] = sum;
  }
  free(f), free(values), free(padded);
}
