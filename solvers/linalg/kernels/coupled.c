/* Products with sum_l A_l X G_l for sparse G_l. Four spatial rows are the lanes of a vector, so the
   work follows the entries of the G_l, and not the number of terms times that of modes. */
#include "vector.h"

typedef struct {
    int32_t term, mode;
    double value;
} Link;

/* Row k of the G_l has the entries links[start[k]..]. `zeros` has one for each term, and `scratch`
   has room for the vectors of n_out modes and of CHUNK entries of each term. */
typedef struct {
    const int64_t *start;
    const Link *links;
    const double *zeros;
    four *scratch;
    int64_t n_out;
} Coupling;

/* So many entries of a row stay in registers, and so many modes of them in the first cache. */
enum { CHUNK = 9, BLOCK = 16 };
int64_t chunk_length(void) { return CHUNK; }

#if defined(__clang__)
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
typedef int64_t choice __attribute__((vector_size(32)));
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (choice){__VA_ARGS__})
#endif

UNROLLED void transpose(four v[4])
{
    const four a = SHUFFLE(v[0], v[1], 0, 4, 2, 6), b = SHUFFLE(v[0], v[1], 1, 5, 3, 7);
    const four c = SHUFFLE(v[2], v[3], 0, 4, 2, 6), d = SHUFFLE(v[2], v[3], 1, 5, 3, 7);
    v[0] = SHUFFLE(a, c, 0, 1, 4, 5), v[1] = SHUFFLE(b, d, 0, 1, 4, 5);
    v[2] = SHUFFLE(a, c, 2, 3, 6, 7), v[3] = SHUFFLE(b, d, 2, 3, 6, 7);
}

/* lanes[k * stride][r] = rows[r][first + k] */
UNROLLED void to_lanes(four *restrict lanes, int64_t stride, double *const rows[4], int64_t first,
                       int64_t count)
{
    const double *row[4] = {rows[0] + first, rows[1] + first, rows[2] + first, rows[3] + first};
    int64_t k = 0;
    for (; k + 4 <= count; k += 4) {
        four v[4];
        for (int r = 0; r < 4; r++) {
            v[r] = *(const four *)(row[r] + k);
            HOLD(v[r]);
        }
        transpose(v);
        for (int c = 0; c < 4; c++) lanes[(k + c) * stride] = v[c];
    }
    for (; k < count; k++) lanes[k * stride] = (four){row[0][k], row[1][k], row[2][k], row[3][k]};
}

/* The reverse, which adds to the rows if `add`. */
UNROLLED void from_lanes(const four *restrict lanes, int64_t stride, double *const rows[4],
                         int64_t first, int64_t count, const int add)
{
    double *row[4] = {rows[0] + first, rows[1] + first, rows[2] + first, rows[3] + first};
    int64_t k = 0;
    for (; k + 4 <= count; k += 4) {
        four v[4];
        for (int c = 0; c < 4; c++) v[c] = lanes[(k + c) * stride];
        transpose(v);
        for (int r = 0; r < 4; r++) {
            if (add) v[r] += *(four *)(row[r] + k);
            *(four *)(row[r] + k) = v[r];
        }
    }
    for (; k < count; k++)
        for (int r = 0; r < 4; r++) row[r][k] = (add ? row[r][k] : 0) + lanes[k * stride][r];
}

/* Memory that the next four rows will need, which is fetched a little for each mode. */
typedef struct {
    const double *x, *block, *values;
    int64_t value_lines;
} Ahead;

/* The share of `size` entries of four rows, with the values a[term][entry], that meet the rows
   x[entry][lane] of n modes. */
UNROLLED void chunk(const int size, const int transposed, const Coupling g, const four *restrict a,
                    double *x[][4], int64_t n, four *restrict modes, const Ahead ahead)
{
    _Alignas(32) four block[BLOCK][CHUNK];
    const Link *link = g.links;
    for (int64_t first = 0; first < n; first += BLOCK) {
        const int64_t count = MIN(BLOCK, n - first);
        for (int e = 0; e < size && !transposed; e++) to_lanes(&block[0][e], CHUNK, x[e], first, count);
        for (int64_t k = first; k < first + count; k++) {
            const Link *end = g.links + g.start[k + 1];
            four held[CHUNK];
            __builtin_prefetch(ahead.x + 4 * k);
            __builtin_prefetch(ahead.block + 4 * MIN(k, g.n_out));
            __builtin_prefetch(ahead.values + 8 * MIN(k, ahead.value_lines));
            for (int e = 0; e < size; e++) {
                held[e] = (four){0};
                if (!transposed) held[e] = block[k - first][e];
                HOLD(held[e]);
            }
            for (; link < end; link++) {
                const four *entries = a + link->term * (int64_t)CHUNK;
                if (transposed) {
                    const four mixed = link->value * modes[link->mode];
                    for (int e = 0; e < size; e++) held[e] += entries[e] * mixed;
                } else {
                    four sum[2] = {entries[0] * held[0], entries[1] * held[1]};
                    for (int e = 2; e < size; e++) sum[e % 2] += entries[e] * held[e];
                    modes[link->mode] = modes[link->mode] + link->value * sum[1] + link->value * sum[0];
                }
            }
            for (int e = 0; e < size && transposed; e++) block[k - first][e] = held[e];
        }
        for (int e = 0; e < size && transposed; e++) from_lanes(&block[0][e], CHUNK, x[e], first, count, 1);
    }
}

/* Row i - first of `block` is written from X, or if `transposed` it is read and X is added to. */
UNROLLED void sweep(const Stack *a, const Rows *x, const Coupling *g, int64_t first, int64_t last,
                    double *block, const int transposed)
{
    four *modes = g->scratch, *values = modes + g->n_out;
    for (int64_t i = first; i < last; i += 4) {
        /* A spare lane stands on the last row, but has no entries. */
        int64_t start[4], length[4], longest = 0, some = 0;
        double *own[4];
        for (int r = 0; r < 4; r++) {
            const int64_t row = i + 3 - r;
            own[r] = block + (MIN(row, last - 1) - first) * g->n_out;
            start[r] = a->pointers[MIN(row, last)];
            length[r] = row < last ? a->pointers[row + 1] - start[r] : 0;
            if (length[r] > longest) longest = length[r], some = start[r];
        }
        /* In a banded order, the next rows of X to be needed follow the last that is needed now. */
        const int64_t end = start[0] + length[0];
        const Ahead ahead = {longest ? row_of(x, a->columns[end - 1]) + x->n : block,
                             transposed ? own[0] + g->n_out : own[3], a->values + end * a->terms,
                             longest * a->terms / 2};
        if (transposed) to_lanes(modes, 1, own, 0, g->n_out);
        else memset(modes, 0, g->n_out * sizeof(four));
        for (int64_t done = 0, size; done < longest; done += size) {
            const int64_t left = longest - done, chunks = (left + CHUNK - 1) / CHUNK;
            size = (left + chunks - 1) / chunks | 1;
            size += 2 * (size == 1);
            double *neighbours[CHUNK][4];
            for (int e = 0; e < size; e++) {
                double *entries[4];
                for (int r = 0; r < 4; r++) {
                    const int exists = done + e < length[r];
                    const int64_t p = exists ? start[r] + done + e : some;
                    entries[r] = (double *)(exists ? a->values + p * a->terms : g->zeros);
                    neighbours[e][r] = row_of(x, a->columns[p]);
                }
                to_lanes(values + e, CHUNK, entries, 0, a->terms);
            }
#define SIZE(s) case s: chunk(s, transposed, *g, values, neighbours, x->n, modes, ahead); break;
            switch (size) { SIZE(3) SIZE(5) SIZE(7) SIZE(CHUNK) }
#undef SIZE
        }
        /* The spare lanes come first, so that the true last row overwrites them. */
        if (!transposed) from_lanes(modes, 1, own, 0, g->n_out, 0);
    }
}

/* y[i - first, :] = row i of sum_l A_l X G_l. */
void coupled(const Stack *a, const Rows *x, const Coupling *g, int64_t first, int64_t last, double *y)
{
    sweep(a, x, g, first, last, y, 0);
}

/* Y += sum_l A_l^T R G_l^T, for the rows r[i - first, :] of R. */
void coupled_adjoint(const Stack *a, double *r, const Coupling *g, int64_t first, int64_t last,
                     const Rows *y)
{
    sweep(a, y, g, first, last, r, 1);
}
