/* Exact expectations for a matrix whose row i is A(xi)[i, :] = sum_t exp(g_t . xi) k_t.

   With C(g) = E[exp(g . xi) psi psi^T], and with s and t running over the terms of row i,

       Y = E[A X psi psi^T]       is  Y[i, :] = sum_t (k_t X) C(g_t)
       Y += E[A^T A X psi psi^T]  is  Y += sum_t k_t^T sum_s (k_s X) C(g_t + g_s), for every i.

   X and Y have n_modes columns, k_t is a sparse row, and g_t has n_variables numbers. C(g) is never
   formed. It is applied as L D L^T, one variable after another, in the polynomials H = norms psi,
   as chaos/polynomials/exponential_moments.py describes. The lanes of a vector are terms t. */
#include "vector.h"
#include <math.h>

/* As in chaos/polynomials/exponential_moments.py. */
enum { MOST_CHEBYSHEV_TERMS = 128 };

typedef struct {
    const int32_t *term_start; /* Row i has the terms from term_start[i] up to term_start[i + 1]. */
    const int32_t *pointers;   /* With `columns` and `values`, the CSR matrix whose row t is k_t. */
    const int32_t *columns;
    const double *values;
    const double *exponents; /* Row t is g_t. */
    int64_t n_rows;
    int64_t n_variables;
} Terms;

/* The entries of L and D are functions of one g_m each. A run applies one function f to the
   coefficients c in some steps. The first n_shears runs are L^T, with c[target] += f c[source].
   The others belong to D, with c[target] *= f. */
typedef struct {
    const int32_t *function_start; /* Each variable's first function, log E[exp(g_m xi_m)]. */
    const int32_t *orders;         /* The Chebyshev coefficients in each function of a variable. */
    const int32_t *run_function;
    const int32_t *run_start; /* Run r has the steps from run_start[r] up to run_start[r + 1]. */
    const int32_t *sources;
    const int32_t *targets;
    const double *radii;  /* The Chebyshev polynomials are in g_m / radii[m]. */
    const double *series; /* Their coefficients, one function after another. */
    const double *norms;  /* One for each mode. */
    vec *functions;       /* Room for the functions' values. */
    int64_t n_shears;
    int64_t n_runs;
} ExponentialMoments;

/* Evaluates the functions at g, and returns log E[exp(g . xi)]. */
static vec evaluate(const ExponentialMoments *moments, int64_t n_variables, const vec *g)
{
    const double *coefficient = moments->series;
    vec log_mean = {0};
    vec chebyshev[MOST_CHEBYSHEV_TERMS];
    for (int64_t m = 0; m < n_variables; m++) {
        const int order = moments->orders[m];
        chebyshev[0] = 1 + (vec){0};
        chebyshev[1] = g[m] / moments->radii[m];
        for (int k = 2; k < order; k++) {
            chebyshev[k] = 2 * chebyshev[1] * chebyshev[k - 1] - chebyshev[k - 2];
        }
        const int32_t first = moments->function_start[m];
        const int32_t last = moments->function_start[m + 1];
        for (int32_t function = first; function < last; function++) {
            vec sum = {0};
            for (int k = 0; k < order; k++) {
                sum += coefficient[k] * chebyshev[k];
            }
            moments->functions[function] = sum;
            coefficient += order;
        }
        log_mean += moments->functions[first];
    }
    return log_mean;
}

/* modes = E[exp(g . xi) H H^T] modes. */
static void couple(const ExponentialMoments *moments, int64_t n_modes, int64_t n_variables,
                   const vec *g, vec *restrict modes)
{
    const int32_t *sources = moments->sources;
    const int32_t *targets = moments->targets;
    vec mean = evaluate(moments, n_variables, g);
    for (int lane = 0; lane < WIDTH; lane++) {
        mean[lane] = exp(mean[lane]);
    }

    /* L^T, and then D. */
    for (int64_t run = 0; run < moments->n_runs; run++) {
        const vec factor = moments->functions[moments->run_function[run]];
        const int32_t first = moments->run_start[run];
        const int32_t last = moments->run_start[run + 1];
        if (run < moments->n_shears) {
            for (int32_t step = first; step < last; step++) {
                modes[targets[step]] += factor * modes[sources[step]];
            }
        } else {
            for (int32_t step = first; step < last; step++) {
                modes[targets[step]] *= factor;
            }
        }
    }
    for (int64_t k = 0; k < n_modes; k++) {
        modes[k] *= mean * (moments->norms[k] * moments->norms[k]);
    }

    /* L: the same shears, transposed and in reverse. */
    for (int64_t run = moments->n_shears - 1; run >= 0; run--) {
        const vec factor = moments->functions[moments->run_function[run]];
        const int32_t first = moments->run_start[run];
        const int32_t last = moments->run_start[run + 1];
        for (int32_t step = last - 1; step >= first; step--) {
            modes[sources[step]] += factor * modes[targets[step]];
        }
    }
}

/* product = k_term X, as coefficients of H. */
UNROLLED void multiply(const Terms *terms, int64_t term, const Rows *x, const double *norms,
                       double *restrict product)
{
    const int64_t n_modes = x->n_modes;
    memset(product, 0, n_modes * sizeof(double));
    for (int32_t entry = terms->pointers[term]; entry < terms->pointers[term + 1]; entry++) {
        const double *neighbour = row_of(x, terms->columns[entry]);
        const double value = terms->values[entry];
        for (int64_t k = 0; k < n_modes; k++) {
            product[k] += value * neighbour[k];
        }
    }
    for (int64_t k = 0; k < n_modes; k++) {
        product[k] /= norms[k];
    }
}

UNROLLED void add_multiple(double *row, double value, const double *restrict modes, int64_t n_modes)
{
    for (int64_t k = 0; k < n_modes; k++) {
        row[k] += value * modes[k];
    }
}

/* Y += k_term^T modes. */
UNROLLED void add_transposed(const Terms *terms, int64_t term, const double *restrict modes,
                             const Rows *y)
{
    const int64_t n_modes = y->n_modes;
    for (int32_t entry = terms->pointers[term]; entry < terms->pointers[term + 1]; entry++) {
        add_multiple(row_of(y, terms->columns[entry]), terms->values[entry], modes, n_modes);
    }
}

/* Y = E[A X psi psi^T], or with `normal` Y += E[A^T A X psi psi^T]. `work` has room for
   2 (n_modes + n_variables) vectors, and for n_modes numbers for each term of the longest row. */
void exponential(const Terms *terms, const ExponentialMoments *moments, const Rows *x,
                 int64_t normal, const Rows *y, double *work)
{
    const int64_t n_modes = x->n_modes;
    const int64_t n_variables = terms->n_variables;
    vec *coupled = (vec *)work;                          /* (k_s X) C(g_t + g_s) for one s */
    vec *sum = coupled + n_modes;                        /* what term t gives to Y */
    vec *own_g = sum + n_modes;                          /* g_t */
    vec *pair_g = own_g + n_variables;                   /* g_t + g_s */
    double *products = (double *)(pair_g + n_variables); /* k_t X for every t of the row */

    for (int64_t row = 0; row < terms->n_rows; row++) {
        const int64_t first = terms->term_start[row];
        const int64_t count = terms->term_start[row + 1] - first;
        const double *exponents = terms->exponents + first * n_variables;
        for (int64_t t = 0; t < count; t++) {
            multiply(terms, first + t, x, moments->norms, products + t * n_modes);
        }
        if (!normal) {
            memset(row_of(y, row), 0, n_modes * sizeof(double));
        }

        for (int64_t t = 0; t < count; t += WIDTH) {
            const int n_lanes = MIN(WIDTH, count - t);
            memset(sum, 0, n_modes * sizeof(vec));
            memset(own_g, 0, n_variables * sizeof(vec));
            for (int lane = 0; lane < n_lanes; lane++) {
                for (int64_t m = 0; m < n_variables; m++) {
                    own_g[m][lane] = exponents[(t + lane) * n_variables + m];
                }
            }

            if (normal) {
                for (int64_t s = 0; s < count; s++) {
                    for (int64_t m = 0; m < n_variables; m++) {
                        pair_g[m] = own_g[m] + exponents[s * n_variables + m];
                    }
                    for (int64_t k = 0; k < n_modes; k++) {
                        /* Subtracting a zero vector copies the number to every lane. */
                        coupled[k] = products[s * n_modes + k] - (vec){0};
                    }
                    couple(moments, n_modes, n_variables, pair_g, coupled);
                    for (int64_t k = 0; k < n_modes; k++) {
                        sum[k] += coupled[k];
                    }
                }
            } else {
                for (int64_t k = 0; k < n_modes; k++) {
                    for (int lane = 0; lane < n_lanes; lane++) {
                        sum[k][lane] = products[(t + lane) * n_modes + k];
                    }
                }
                couple(moments, n_modes, n_variables, own_g, sum);
            }

            /* Back from H to psi, and out of the lanes. The room of `coupled` is free by now. */
            for (int64_t k = 0; k < n_modes; k++) {
                sum[k] /= moments->norms[k];
            }
            double *restrict one_lane = (double *)coupled;
            for (int lane = 0; lane < n_lanes; lane++) {
                for (int64_t k = 0; k < n_modes; k++) {
                    one_lane[k] = sum[k][lane];
                }
                if (normal) {
                    add_transposed(terms, first + t + lane, one_lane, y);
                } else {
                    add_multiple(row_of(y, row), 1, one_lane, n_modes);
                }
            }
        }
    }
}
