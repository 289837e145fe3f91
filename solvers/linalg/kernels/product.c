/* The products with each matrix of a stack, and their adjoint, for some rows i of the A_l:

       rows:          W[i, l, :] = (A_l X)[i, :]
       rows_adjoint:  Y += sum_l A_l^T Z[:, l, :]

   X and Y have n_modes columns. W and Z are (last - first) x n_terms x n_modes, in C order. With
   dense couplings G_l, a matrix product then finishes sum_l A_l X G_l.

   The lanes of a vector are adjacent modes. A tile is as many sums as fit in the registers: up to
   three vectors, for up to four terms or three entries. The last vector of a row is moved back to
   end with the row, so it repeats a few modes. */
#include "vector.h"

/* products[l, k] = (A_l X)[row, k], for n_terms terms and n_vectors vectors of modes. */
UNROLLED void tile(const Stack *stack, const Rows *x, int64_t row, int64_t first_term,
                   int64_t first_mode, const int n_terms, const int n_vectors,
                   double *restrict products)
{
    vec sum[4][3] = {{{0}}};
    int64_t offset[3];
    for (int v = 0; v < n_vectors; v++) {
        offset[v] = MIN(first_mode + v * WIDTH, x->n_modes - WIDTH);
    }
    for (int64_t entry = stack->pointers[row]; entry < stack->pointers[row + 1]; entry++) {
        const double *neighbour = row_of(x, stack->columns[entry]);
        const double *values = stack->values + entry * stack->n_terms + first_term;
        for (int v = 0; v < n_vectors; v++) {
            vec modes = VEC_AT(neighbour + offset[v]);
            HOLD(modes);
            for (int l = 0; l < n_terms; l++) {
                sum[l][v] += values[l] * modes;
            }
        }
    }
    for (int l = 0; l < n_terms; l++) {
        for (int v = 0; v < n_vectors; v++) {
            VEC_AT(products + (first_term + l) * x->n_modes + offset[v]) = sum[l][v];
        }
    }
}

/* The same for all the modes. */
UNROLLED void tiles(const Stack *stack, const Rows *x, int64_t row, int64_t first_term,
                    const int n_terms, double *restrict products)
{
    int64_t mode = 0;
    for (; mode + 2 * WIDTH < x->n_modes; mode += 3 * WIDTH) {
        tile(stack, x, row, first_term, mode, n_terms, 3, products);
    }
    if (mode + WIDTH < x->n_modes) {
        tile(stack, x, row, first_term, mode, n_terms, 2, products);
    } else if (mode < x->n_modes) {
        tile(stack, x, row, first_term, mode, n_terms, 1, products);
    }
}

/* products[l, :] = (A_l X)[row, :] for all the terms, where the modes do not fill a vector. */
UNROLLED void narrow_row(const Stack *stack, const Rows *x, int64_t row, double *restrict products)
{
    memset(products, 0, stack->n_terms * x->n_modes * sizeof(double));
    for (int64_t entry = stack->pointers[row]; entry < stack->pointers[row + 1]; entry++) {
        const double *neighbour = row_of(x, stack->columns[entry]);
        const double *values = stack->values + entry * stack->n_terms;
        for (int64_t l = 0; l < stack->n_terms; l++) {
            for (int k = 0; k < x->n_modes; k++) {
                products[l * x->n_modes + k] += values[l] * neighbour[k];
            }
        }
    }
}

/* products[l, :] = (A_l X)[row, :] for all the terms. */
static void one_row(const Stack *stack, const Rows *x, int64_t row, double *restrict products)
{
    if (x->n_modes < WIDTH) {
        narrow_row(stack, x, row, products);
        return;
    }
    /* Terms are taken in fours until the rest can be taken in threes. */
    int64_t term = 0;
    for (; stack->n_terms - term >= 4 && (stack->n_terms - term) % 3 != 0; term += 4) {
        tiles(stack, x, row, term, 4, products);
    }
    for (; stack->n_terms - term >= 3; term += 3) {
        tiles(stack, x, row, term, 3, products);
    }
    for (; term < stack->n_terms; term++) {
        tiles(stack, x, row, term, 1, products);
    }
}

/* Y[j, k] += sum_l A_l[i, j] z[l, k], for n_entries entries (i, j) of one row i, and n_vectors
   vectors of modes. */
UNROLLED void tile_adjoint(const Stack *stack, const double *restrict z, int64_t first_entry,
                           int64_t first_mode, const int n_entries, const int n_vectors,
                           const Rows *y)
{
    vec sum[3][3] = {{{0}}};
    int64_t offset[3];
    for (int v = 0; v < n_vectors; v++) {
        offset[v] = MIN(first_mode + v * WIDTH, y->n_modes - WIDTH);
    }
    for (int64_t l = 0; l < stack->n_terms; l++) {
        for (int v = 0; v < n_vectors; v++) {
            vec modes = VEC_AT(z + l * y->n_modes + offset[v]);
            HOLD(modes);
            for (int e = 0; e < n_entries; e++) {
                sum[e][v] += stack->values[(first_entry + e) * stack->n_terms + l] * modes;
            }
        }
    }

    /* The modes that the last vector repeats must not be added twice. */
    const int last = n_vectors - 1;
    const int64_t n_repeated = first_mode + last * WIDTH - offset[last];
    vec lane_numbers;
    for (int lane = 0; lane < WIDTH; lane++) {
        lane_numbers[lane] = lane;
    }
    const mask is_new = lane_numbers >= (double)n_repeated;
    for (int v = 0; v < n_vectors; v++) {
        for (int e = 0; e < n_entries; e++) {
            if (v == last) {
                sum[e][v] = (vec)((mask)sum[e][v] & is_new);
            }
            double *neighbour = row_of(y, stack->columns[first_entry + e]);
            VEC_AT(neighbour + offset[v]) += sum[e][v];
        }
    }
}

/* The same for all the modes. */
UNROLLED void tiles_adjoint(const Stack *stack, const double *restrict z, int64_t first_entry,
                            const int n_entries, const Rows *y)
{
    int64_t mode = 0;
    for (; mode + 2 * WIDTH < y->n_modes; mode += 3 * WIDTH) {
        tile_adjoint(stack, z, first_entry, mode, n_entries, 3, y);
    }
    if (mode + WIDTH < y->n_modes) {
        tile_adjoint(stack, z, first_entry, mode, n_entries, 2, y);
    } else if (mode < y->n_modes) {
        tile_adjoint(stack, z, first_entry, mode, n_entries, 1, y);
    }
}

/* Y += sum_l A_l[row, :]^T z[l, :], where the modes do not fill a vector. */
UNROLLED void narrow_row_adjoint(const Stack *stack, const double *restrict z, int64_t row,
                                 const Rows *y)
{
    for (int64_t entry = stack->pointers[row]; entry < stack->pointers[row + 1]; entry++) {
        double *neighbour = row_of(y, stack->columns[entry]);
        const double *values = stack->values + entry * stack->n_terms;
        for (int64_t l = 0; l < stack->n_terms; l++) {
            for (int k = 0; k < y->n_modes; k++) {
                neighbour[k] += values[l] * z[l * y->n_modes + k];
            }
        }
    }
}

/* Y += sum_l A_l[row, :]^T z[l, :]. */
static void one_row_adjoint(const Stack *stack, const double *restrict z, int64_t row,
                            const Rows *y)
{
    if (y->n_modes < WIDTH) {
        narrow_row_adjoint(stack, z, row, y);
        return;
    }
    int64_t entry = stack->pointers[row];
    for (; entry + 3 <= stack->pointers[row + 1]; entry += 3) {
        tiles_adjoint(stack, z, entry, 3, y);
    }
    for (; entry < stack->pointers[row + 1]; entry++) {
        tiles_adjoint(stack, z, entry, 1, y);
    }
}

void rows(const Stack *stack, const Rows *x, int64_t first, int64_t last, double *w)
{
    const int64_t row_size = stack->n_terms * x->n_modes;
    for (int64_t row = first; row < last; row++) {
        one_row(stack, x, row, w + (row - first) * row_size);
    }
}

void rows_adjoint(const Stack *stack, const double *z, int64_t first, int64_t last, const Rows *y)
{
    const int64_t row_size = stack->n_terms * y->n_modes;
    for (int64_t row = first; row < last; row++) {
        one_row_adjoint(stack, z + (row - first) * row_size, row, y);
    }
}
