/* Exact couplings for a matrix whose row i is a sum of terms exp(g_t . xi) k_t, with xi normal.

   E[exp(g . xi) p q] = exp(|g|^2 / 2) E[p(xi + g) q(xi + g)], and in monic Hermite polynomials a
   shift is Horner's scheme, one variable after another. The vectors run over the terms. */
#include "vector.h"
#include <math.h>

/* Row i has the terms term_start[i].., and k_t is row t of a CSR matrix. */
typedef struct {
    const int32_t *term_start, *pointers, *columns;
    const double *values, *exponents;
    int64_t n_rows, n_variables;
} Terms;

/* The shift in variable m is c[to] += g_m c[from], over the steps step_start[m]..
   The monic polynomial k has the norm norms[k]. */
typedef struct {
    const int32_t *step_start, *from, *to;
    const double *norms;
} Shifts;

/* c = E[exp(g . xi) H H^T] c, for the monic polynomials H. */
static void couple(const Shifts *s, int64_t n, int64_t d, const vec *g, vec *restrict c)
{
    vec square = {0}, scale;
    for (int64_t m = 0; m < d; m++) {
        const vec shift = g[m];
        square += shift * shift;
        for (int32_t p = s->step_start[m]; p < s->step_start[m + 1]; p++)
            c[s->to[p]] += shift * c[s->from[p]];
    }
    for (int v = 0; v < WIDTH; v++) scale[v] = exp(square[v] / 2);
    for (int64_t k = 0; k < n; k++) c[k] *= scale * (s->norms[k] * s->norms[k]);
    for (int64_t m = 0; m < d; m++) {
        const vec shift = g[m];
        for (int32_t p = s->step_start[m + 1] - 1; p >= s->step_start[m]; p--)
            c[s->from[p]] += shift * c[s->to[p]];
    }
}

/* Y = E[A X psi psi^T], or with `normal` Y += E[A^T A X psi psi^T]. `work` has room for
   (2 n + 2 n_variables) vectors, and for n numbers for each term of the longest row. */
void shifted(const Terms *a, const Shifts *s, const Rows *x, int64_t normal, const Rows *y,
             double *work)
{
    const int64_t n = x->n, d = a->n_variables;
    vec *c = (vec *)work, *sum = c + n, *own = sum + n, *g = own + d;
    double *p = (double *)(g + d);
    for (int64_t i = 0; i < a->n_rows; i++) {
        const int64_t first = a->term_start[i], count = a->term_start[i + 1] - first;
        const double *exponents = a->exponents + first * d;
        memset(p, 0, count * n * sizeof(double));
        for (int64_t t = 0; t < count; t++) {
            double *restrict own_p = p + t * n;
            for (int32_t e = a->pointers[first + t]; e < a->pointers[first + t + 1]; e++) {
                const double *row = row_of(x, a->columns[e]), value = a->values[e];
                for (int64_t k = 0; k < n; k++) own_p[k] += value * row[k];
            }
            for (int64_t k = 0; k < n; k++) own_p[k] /= s->norms[k];
        }
        if (!normal) memset(row_of(y, i), 0, n * sizeof(double));
        for (int64_t t = 0; t < count; t += WIDTH) {
            const int lanes = MIN(WIDTH, count - t);
            memset(sum, 0, (n + d) * sizeof(vec));
            for (int v = 0; v < lanes; v++)
                for (int64_t m = 0; m < d; m++) own[m][v] = exponents[(t + v) * d + m];
            if (!normal) {
                for (int64_t k = 0; k < n; k++)
                    for (int v = 0; v < lanes; v++) sum[k][v] = p[(t + v) * n + k];
                couple(s, n, d, own, sum);
            }
            for (int64_t other = 0; other < count && normal; other++) {
                for (int64_t m = 0; m < d; m++) g[m] = own[m] + exponents[other * d + m];
                for (int64_t k = 0; k < n; k++) c[k] = p[other * n + k] - (vec){0};
                couple(s, n, d, g, c);
                for (int64_t k = 0; k < n; k++) sum[k] += c[k];
            }
            double *restrict z = (double *)c;
            for (int64_t k = 0; k < n; k++) sum[k] /= s->norms[k];
            for (int v = 0; v < lanes; v++) {
                for (int64_t k = 0; k < n; k++) z[k] = sum[k][v];
                const int32_t *entries = a->pointers + first + t + v;
                for (int32_t e = entries[0]; e < (normal ? entries[1] : entries[0] + 1); e++) {
                    double *row = row_of(y, normal ? a->columns[e] : i);
                    const double value = normal ? a->values[e] : 1;
                    for (int64_t k = 0; k < n; k++) row[k] += value * z[k];
                }
            }
        }
    }
}
