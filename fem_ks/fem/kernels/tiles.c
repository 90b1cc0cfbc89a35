/* What products.c has in both precisions. */

#define UNROLLED _Pragma("GCC unroll 16")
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

/* Memory that is needed next, and is best fetched while a product keeps the processor busy. */
typedef struct {
  const char *next, *stop;
} Stream;

INLINE void fetch_some(Stream *stream) {
  if (stream) for (int line = 0; line < 16 && stream->next < stream->stop; line++)
    __builtin_prefetch(stream->next, 0, 2), stream->next += 64;
}
