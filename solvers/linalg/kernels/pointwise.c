/* Products with another matrix for each column: column k of Y is A_k times column k of X.

   The A_k are the terms of a Stack, such as A(xi_k) at some points xi_k. The points are contiguous
   in the values and in the blocks, so the vectors run over them. Reading the values from memory
   sets the pace, so they are read once, and in order. */
#include "vector.h"

/* So many numbers ahead, the values are fetched. */
enum { AHEAD = 512 };

/* out[k] = row i of A_k times column k of X. */
UNROLLED void row_times(const Stack *a, int64_t i, const Rows *x, double *restrict out)
{
    const int64_t n_points = a->n_terms;
    memset(out, 0, n_points * sizeof(double));
    for (int64_t p = a->pointers[i]; p < a->pointers[i + 1]; p++) {
        const double *restrict entry = a->values + p * n_points;
        const double *restrict source = row_of(x, a->columns[p]);
        int64_t k = 0;
        for (; k + 8 <= n_points; k += 8) {
            __builtin_prefetch(entry + k + AHEAD);
            for (int v = 0; v < 8; v += WIDTH) {
                VEC_AT(out + k + v) += VEC_AT(entry + k + v) * VEC_AT(source + k + v);
            }
        }
        for (; k < n_points; k++) {
            out[k] += entry[k] * source[k];
        }
    }
}

/* Column k of Y += r[k] times row i of A_k, transposed. */
UNROLLED void add_row(const Stack *a, int64_t i, const double *restrict r, const Rows *y)
{
    const int64_t n_points = a->n_terms;
    for (int64_t p = a->pointers[i]; p < a->pointers[i + 1]; p++) {
        const double *restrict entry = a->values + p * n_points;
        double *restrict target = row_of(y, a->columns[p]);
        for (int64_t k = 0; k < n_points; k++) {
            target[k] += entry[k] * r[k];
        }
    }
}

/* y[i - first, k] = row i of A_k times column k of X. */
void pointwise(const Stack *a, const Rows *x, int64_t first, int64_t last, double *y)
{
    for (int64_t i = first; i < last; i++) {
        row_times(a, i, x, y + (i - first) * a->n_terms);
    }
}

/* Column k of Y += A_k^T times column k of R, which has a row for each row of the matrices. */
void pointwise_adjoint(const Stack *a, const double *r, int64_t n_rows, const Rows *y)
{
    for (int64_t i = 0; i < n_rows; i++) {
        add_row(a, i, r + i * a->n_terms, y);
    }
}

/* Column k of Y += A_k^T A_k times column k of X, for these rows of the A_k. `work` has a row. */
void pointwise_normal(const Stack *a, const Rows *x, int64_t first, int64_t last, const Rows *y,
                      double *work)
{
    for (int64_t i = first; i < last; i++) {
        row_times(a, i, x, work);
        add_row(a, i, work, y);
    }
}
