/* All the products A_l X, for dense couplings: a spatial row at a time, with the modes of X contiguous. */
#include "vector.h"

UNROLLED void tile(const Stack *a, const Rows *x, int64_t i, int64_t term, int64_t mode,
                   const int terms, const int vectors, double *restrict w)
{
    vec sum[4][3] = {{{0}}};
    int64_t at[3];
    /* The last vector is moved back to end with the row, and recomputes a few modes. */
    for (int v = 0; v < vectors; v++) at[v] = MIN(mode + v * WIDTH, x->n - WIDTH);
    for (int64_t p = a->pointers[i]; p < a->pointers[i + 1]; p++) {
        const double *row = row_of(x, a->columns[p]), *entry = a->values + p * a->terms + term;
        for (int v = 0; v < vectors; v++) {
            vec modes = AT(row + at[v]);
            HOLD(modes);
            for (int l = 0; l < terms; l++) sum[l][v] += entry[l] * modes;
        }
    }
    for (int l = 0; l < terms; l++)
        for (int v = 0; v < vectors; v++) AT(w + (term + l) * x->n + at[v]) = sum[l][v];
}

UNROLLED void tiles(const Stack *a, const Rows *x, int64_t i, int64_t term, const int terms,
                    double *restrict w)
{
    int64_t mode = 0;
    for (; mode + 2 * WIDTH < x->n; mode += 3 * WIDTH) tile(a, x, i, term, mode, terms, 3, w);
    if (mode + WIDTH < x->n) tile(a, x, i, term, mode, terms, 2, w);
    else if (mode < x->n) tile(a, x, i, term, mode, terms, 1, w);
}

/* w[l, :] = row i of A_l X. */
static void one_row(const Stack *a, const Rows *x, int64_t i, double *restrict w)
{
    if (x->n < WIDTH) {
        memset(w, 0, a->terms * x->n * sizeof(double));
        for (int64_t p = a->pointers[i]; p < a->pointers[i + 1]; p++) {
            const double *row = row_of(x, a->columns[p]);
            for (int64_t l = 0; l < a->terms; l++)
                for (int k = 0; k < x->n; k++) w[l * x->n + k] += a->values[p * a->terms + l] * row[k];
        }
        return;
    }
    int64_t term = 0;
    for (; a->terms - term >= 4 && (a->terms - term) % 3; term += 4) tiles(a, x, i, term, 4, w);
    for (; a->terms - term >= 3; term += 3) tiles(a, x, i, term, 3, w);
    for (; term < a->terms; term++) tiles(a, x, i, term, 1, w);
}

UNROLLED void tile_adjoint(const Stack *a, const double *restrict z, int64_t p, int64_t mode,
                           const int entries, const int vectors, const Rows *y)
{
    vec sum[3][3] = {{{0}}}, lane;
    int64_t at[3];
    for (int k = 0; k < WIDTH; k++) lane[k] = k;
    for (int v = 0; v < vectors; v++) at[v] = MIN(mode + v * WIDTH, y->n - WIDTH);
    for (int64_t l = 0; l < a->terms; l++)
        for (int v = 0; v < vectors; v++) {
            vec modes = AT(z + l * y->n + at[v]);
            HOLD(modes);
            for (int e = 0; e < entries; e++) sum[e][v] += a->values[(p + e) * a->terms + l] * modes;
        }
    /* The modes that the last vector repeats must not be added twice. */
    const mask fresh = lane >= (double)(mode + (vectors - 1) * WIDTH - at[vectors - 1]);
    for (int v = 0; v < vectors; v++)
        for (int e = 0; e < entries; e++) {
            if (v == vectors - 1) sum[e][v] = (vec)((mask)sum[e][v] & fresh);
            AT(row_of(y, a->columns[p + e]) + at[v]) += sum[e][v];
        }
}

UNROLLED void tiles_adjoint(const Stack *a, const double *restrict z, int64_t p, const int entries,
                            const Rows *y)
{
    int64_t mode = 0;
    for (; mode + 2 * WIDTH < y->n; mode += 3 * WIDTH) tile_adjoint(a, z, p, mode, entries, 3, y);
    if (mode + WIDTH < y->n) tile_adjoint(a, z, p, mode, entries, 2, y);
    else if (mode < y->n) tile_adjoint(a, z, p, mode, entries, 1, y);
}

/* Y += sum_l (row i of A_l)^T z[l, :]. */
static void one_row_adjoint(const Stack *a, const double *restrict z, int64_t i, const Rows *y)
{
    int64_t p = a->pointers[i];
    for (; p < a->pointers[i + 1] && y->n < WIDTH; p++) {
        double *row = row_of(y, a->columns[p]);
        for (int64_t l = 0; l < a->terms; l++)
            for (int k = 0; k < y->n; k++) row[k] += a->values[p * a->terms + l] * z[l * y->n + k];
    }
    for (; p + 3 <= a->pointers[i + 1]; p += 3) tiles_adjoint(a, z, p, 3, y);
    for (; p < a->pointers[i + 1]; p++) tiles_adjoint(a, z, p, 1, y);
}

/* w[i - first, l, :] = row i of A_l X. */
void rows(const Stack *a, const Rows *x, int64_t first, int64_t last, double *w)
{
    for (int64_t i = first; i < last; i++) one_row(a, x, i, w + (i - first) * a->terms * x->n);
}

void rows_adjoint(const Stack *a, const double *z, int64_t first, int64_t last, const Rows *y)
{
    for (int64_t i = first; i < last; i++) one_row_adjoint(a, z + (i - first) * a->terms * y->n, i, y);
}
