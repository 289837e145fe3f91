/* Products with another matrix for each column: column k of Y is A_k times column k of X.

   The A_k are the terms of a Stack, such as A(xi_k) at some points xi_k. The points are contiguous
   in the values and in the blocks, so the vectors run over them. */
#include "vector.h"

/* The sums of so many vectors of points stay in registers. */
enum { TILE = 4 };

/* y[i - first, k] = row i of A_k times column k of X. */
void pointwise(const Stack *a, const Rows *x, int64_t first, int64_t last, double *y)
{
    const int64_t n_points = a->n_terms;
    for (int64_t i = first; i < last; i++) {
        double *restrict out = y + (i - first) * n_points;
        int64_t k = 0;
        for (; k + TILE * WIDTH <= n_points; k += TILE * WIDTH) {
            vec sums[TILE] = {{0}};
            for (int64_t p = a->pointers[i]; p < a->pointers[i + 1]; p++) {
                const double *entry = a->values + p * n_points + k;
                const double *source = row_of(x, a->columns[p]) + k;
                for (int v = 0; v < TILE; v++) {
                    sums[v] += VEC_AT(entry + v * WIDTH) * VEC_AT(source + v * WIDTH);
                }
            }
            for (int v = 0; v < TILE; v++) {
                VEC_AT(out + k + v * WIDTH) = sums[v];
            }
        }
        for (; k < n_points; k++) {
            double sum = 0;
            for (int64_t p = a->pointers[i]; p < a->pointers[i + 1]; p++) {
                sum += a->values[p * n_points + k] * row_of(x, a->columns[p])[k];
            }
            out[k] = sum;
        }
    }
}

/* Column k of Y += A_k^T times column k of R, which has a row for each row of the matrices. */
void pointwise_adjoint(const Stack *a, const double *r, int64_t n_rows, const Rows *y)
{
    const int64_t n_points = a->n_terms;
    for (int64_t i = 0; i < n_rows; i++) {
        const double *restrict source = r + i * n_points;
        for (int64_t p = a->pointers[i]; p < a->pointers[i + 1]; p++) {
            const double *restrict entry = a->values + p * n_points;
            double *restrict target = row_of(y, a->columns[p]);
            for (int64_t k = 0; k < n_points; k++) {
                target[k] += entry[k] * source[k];
            }
        }
    }
}
