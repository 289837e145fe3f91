/* The widest vector of doubles that the processor has, loadable from any address. */
#include <stdint.h>
#include <string.h>

#if defined(__AVX512F__)
#define WIDTH 8
#elif defined(__AVX__)
#define WIDTH 4
#else
#define WIDTH 2
#endif

typedef double vec __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));
typedef double four __attribute__((vector_size(32), aligned(8), may_alias));
typedef int64_t mask __attribute__((vector_size(8 * WIDTH)));
#define AT(pointer) (*(vec *)(pointer))

/* Called with constant sizes, such a function unrolls and keeps its arrays in registers. */
#define UNROLLED static inline __attribute__((always_inline))
/* Keeps a value in a register. GCC would otherwise load it again for each product, and unaligned
   loads then set the pace. */
#if defined(__AVX__)
#define HOLD(value) __asm__("" : "+v"(value))
#else
#define HOLD(value) (void)0
#endif
#define MIN(a, b) ((a) < (b) ? (a) : (b))

/* Matrices of one CSR pattern, with the values of all the terms of an entry side by side. */
typedef struct {
    const int32_t *pointers, *columns;
    const double *values;
    int64_t terms;
} Stack;

/* A block of rows with n columns: this rank's own rows, then its copies of other ranks' rows. */
typedef struct {
    double *own, *ghost;
    int64_t n_own, n;
} Rows;

static inline double *row_of(const Rows *x, int64_t i)
{
    return i < x->n_own ? x->own + i * x->n : x->ghost + (i - x->n_own) * x->n;
}
