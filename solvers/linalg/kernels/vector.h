/* What the kernels share: vectors of doubles, and the two structures of every product A_l X.

   A Stack is n_terms sparse matrices A_l. A Rows is a dense block X, with a row for each of their
   columns and a column for each mode. Every structure has a twin in __init__.py, which lays out
   the same fields in the same order, as 64-bit words. */
#include <stdint.h>
#include <string.h>

/* The doubles in the widest vector that the processor has. */
#if defined(__AVX512F__)
#define WIDTH 8
#elif defined(__AVX__)
#define WIDTH 4
#else
#define WIDTH 2
#endif

/* Vectors of WIDTH and of four doubles, which can be loaded from any double's address. */
typedef double vec __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));
typedef double four __attribute__((vector_size(32), aligned(8), may_alias));
/* A comparison of two `vec`s: all bits are set in the lanes where it holds. */
typedef int64_t mask __attribute__((vector_size(8 * WIDTH)));
#define VEC_AT(pointer) (*(vec *)(pointer))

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

static inline int64_t divide_up(int64_t count, int64_t size)
{
    return (count + size - 1) / size;
}

/* Matrices of one CSR pattern. Entry p of A_l is values[p * n_terms + l]. */
typedef struct {
    const int32_t *pointers;
    const int32_t *columns;
    const double *values;
    int64_t n_terms;
} Stack;

/* A C-ordered block: this rank's own rows, then its copies of other ranks' rows. */
typedef struct {
    double *own;
    double *ghost;
    int64_t n_own;
    int64_t n_modes;
} Rows;

static inline double *row_of(const Rows *block, int64_t row)
{
    if (row < block->n_own) {
        return block->own + row * block->n_modes;
    }
    return block->ghost + (row - block->n_own) * block->n_modes;
}
