/* The kernels of the three-dimensional solver.
 *
 * Each struct mirrors a `Record` on the Python side, field by field. Arrays are row-major. */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef int64_t Int;

#define EACH(i, n) for (Int i = 0; i < (n); i++)

static void *allocate_bytes(Int bytes) {
  void *memory = aligned_alloc(64, bytes / 64 * 64 + 64);
  if (!memory) abort();
  return memset(memory, 0, bytes);
}

/* The rows of a block that each cell touches, and where the cell's matrix is stored. */
typedef struct {
  Int cells, widest;
  const Int *start, *rows, *matrix_start;
} Layout;

static Int width(const Layout *layout, Int cell) {
  return layout->start[cell + 1] - layout->start[cell];
}

/* Two of the files are included once for each precision. */
#define Real float
#define NAMED(name) name##_single
#include "blocks.c"
#undef Real
#undef NAMED
#define Real double
#define NAMED(name) name
#include "blocks.c"

#include "centred.c"
#include "cells.c"
#include "passes.c"
#include "sensitivity.c"

#undef Real
#undef NAMED
#define Real float
#define NAMED(name) name##_single
#include "passes.c"
