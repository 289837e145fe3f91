/* Exact couplings for a matrix whose row i is a sum of terms exp(g_t . xi) k_t.

   E[exp(g . xi) psi psi^T] is applied as L D L^T, one variable after another, as described in
   chaos/tilts.py. The vectors run over the terms. */
#include "vector.h"
#include <math.h>

/* Row i has the terms term_start[i].., and k_t is row t of a CSR matrix. */
typedef struct {
    const int32_t *term_start, *pointers, *columns;
    const double *values, *exponents;
    int64_t n_rows, n_variables;
} Terms;

/* Variable m has the functions function_start[m].. of g_m, each with orders[m] coefficients of
   Chebyshev polynomials in `series`. Run r uses the function run_function[r] for the steps
   run_start[r]..: the first n_shears runs are c[to] += f c[from], and the others c[to] *= f. */
typedef struct {
    const int32_t *function_start, *orders, *run_function, *run_start, *from, *to;
    const double *radii, *series, *norms;
    vec *functions;
    int64_t n_shears, n_runs;
} Tilts;

/* Evaluates the functions, and returns the logarithm of E[exp(g . xi)]. */
static vec evaluate(const Tilts *s, int64_t d, const vec *g)
{
    const double *series = s->series;
    vec logarithm = {0}, chebyshev[128];
    for (int64_t m = 0; m < d; m++) {
        chebyshev[0] = 1 + (vec){0}, chebyshev[1] = g[m] / s->radii[m];
        for (int k = 2; k < s->orders[m]; k++)
            chebyshev[k] = 2 * chebyshev[1] * chebyshev[k - 1] - chebyshev[k - 2];
        for (int32_t e = s->function_start[m]; e < s->function_start[m + 1]; e++) {
            vec sum = {0};
            for (int k = 0; k < s->orders[m]; k++) sum += *series++ * chebyshev[k];
            s->functions[e] = sum;
        }
        logarithm += s->functions[s->function_start[m]];
    }
    return logarithm;
}

/* c = E[exp(g . xi) H H^T] c, for the polynomials H = norms psi. */
static void couple(const Tilts *s, int64_t n, int64_t d, const vec *g, vec *restrict c)
{
    const int32_t *from = s->from, *to = s->to;
    vec scale = evaluate(s, d, g);
    for (int v = 0; v < WIDTH; v++) scale[v] = exp(scale[v]);
    for (int64_t r = 0; r < s->n_runs; r++) {
        const vec f = s->functions[s->run_function[r]];
        const int32_t first = s->run_start[r], last = s->run_start[r + 1];
        if (r < s->n_shears) for (int32_t p = first; p < last; p++) c[to[p]] += f * c[from[p]];
        else for (int32_t p = first; p < last; p++) c[to[p]] *= f;
    }
    for (int64_t k = 0; k < n; k++) c[k] *= scale * (s->norms[k] * s->norms[k]);
    for (int64_t r = s->n_shears - 1; r >= 0; r--) {
        const vec f = s->functions[s->run_function[r]];
        for (int32_t p = s->run_start[r + 1] - 1, first = s->run_start[r]; p >= first; p--)
            c[from[p]] += f * c[to[p]];
    }
}

/* Y = E[A X psi psi^T], or with `normal` Y += E[A^T A X psi psi^T]. `work` has room for
   (2 n + 2 n_variables) vectors, and for n numbers for each term of the longest row. */
void exponential(const Terms *a, const Tilts *s, const Rows *x, int64_t normal, const Rows *y,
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
