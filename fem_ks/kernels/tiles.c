/* What products.c has in both precisions. */

#define UNROLLED _Pragma("GCC unroll 16")
/* For what is too long to be worth compiling anew for each caller. */
#define OUTLINE static __attribute__((noinline, noclone))

/* With just enough registers for a tile, GCC would rather load a vector anew for each row. */
#ifdef __AVX__
#define IN_REGISTER(vector) __asm__("" : "+v"(vector))
#else
#define IN_REGISTER(vector)
#endif

enum { TILE_ROWS = 4 /* with 3 vectors, that fills 16 registers */ };
enum { SET = 0, ADD = 1, LOWER = 2 };

/* Up to whole tiles and whole vectors, of either precision on any processor. */
static Int pad(Int n) { return (n + 15) / 16 * 16; }

/* Memory that is needed next, and is best fetched while a product keeps the processor busy: a
 * range of it, and scattered places in an array. */
typedef struct {
  const char *next, *stop;
  const double *array;
  const Int *places;
  Int count;
} Stream;

INLINE void fetch_some(Stream *stream) {
  if (!stream) return;
  Stream s = *stream;
  for (int line = 0; line < 16 && s.next < s.stop; line++, s.next += 64)
    __builtin_prefetch(s.next, 0, 2);
  for (int line = 0; line < 10 && s.count; line++) {
    const double *place = s.array + s.places[--s.count];
    __builtin_prefetch(place, 0, 2), __builtin_prefetch(place + 3, 0, 2);
  }
  *stream = s;
}
