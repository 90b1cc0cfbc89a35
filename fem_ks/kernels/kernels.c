/* The kernels of the three-dimensional solver, which the headers here declare. */

/* Nothing reads the floating-point flags, and minding them keeps a loop with a choice scalar. */
#pragma GCC optimize("no-trapping-math", "no-math-errno")

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "kernels.h"

#define EACH(i, n) for (Int i = 0; i < (n); i++)

enum { BATCH = 48 /* cells that share the lanes in laplacian.c */ };

static void *allocate_bytes(Int bytes) {
  void *memory = aligned_alloc(64, bytes / 64 * 64 + 64);
  if (!memory) abort();
  return memset(memory, 0, bytes);
}

static Int width(const Layout *layout, Int cell) {
  return layout->start[cell + 1] - layout->start[cell];
}

/* Some of the files are included once for each precision. */
#define Real float
#define NAMED(name) name##_single
#include "blocks.h"
#include "panels.h"
#include "real.h"
#include "blocks.c"
#include "panels.c"
#include "bloch.c"
#undef Real
#undef NAMED
#define Real double
#define NAMED(name) name
#include "blocks.h"
#include "panels.h"
#include "real.h"
#include "blocks.c"
#include "panels.c"
#include "bloch.c"
#include "elementary.c"
#include "tiles.c"
#include "products.c"
#include "laplacian.c"
#include "centred.c"
#include "spherical.c"
#include "pbe.c"
#include "cells.c"
#include "passes.c"
#include "integrals.c"
#include "sensitivity.c"
#include "grids.c"
#include "remainders.c"

#undef Real
#undef NAMED
#define Real float
#define NAMED(name) name##_single
#include "products.c"
#include "laplacian.c"
#include "passes.c"

#include "pairs.c"
#include "fronts.c"
#include "schwarz.c"
#include "transfer.c"
#include "tall.c"
#include "vv10.c"
#include "charges.c"
