/* A Kronecker sum with sparse couplings G_l, and its adjoint, for some rows of the A_l:

       coupled:          Y = sum_l A_l X G_l
       coupled_adjoint:  X += sum_l A_l^T R G_l^T

   X has n_in modes, and G_l is n_in x n_out. Y and R are (last - first) x n_out, in C order.

   The lanes of a vector are four spatial rows. So the work follows the entries of the G_l, and not
   the number of terms times that of modes. The loops run, from the outside in, over four rows, a
   chunk of their entries, the modes of X, and the entries of the G_l in that mode's row. */
#include "vector.h"

/* The entry G_term[k, mode] of some row k. */
typedef struct {
    int32_t term;
    int32_t mode;
    double value;
} Link;

typedef struct {
    const int64_t *start; /* Row k of the G_l has the links from start[k] up to start[k + 1]. */
    const Link *links;
    const double *zeros; /* One for each term: the values of an entry that a row lacks. */
    four *scratch;       /* Room for n_out + CHUNK n_terms vectors. */
    int64_t n_out;
} Coupling;

/* So many entries of a row stay in registers, and so many modes of them in the first cache. */
enum { CHUNK = 9, BLOCK = 16 };
enum Direction { FORWARD, ADJOINT };
enum Store { OVERWRITE, ADD };

int64_t chunk_length(void)
{
    return CHUNK;
}

/* The vector of four chosen lanes, where those of `a` are 0 to 3 and those of `b` are 4 to 7. */
#if defined(__clang__)
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
typedef int64_t choice __attribute__((vector_size(32)));
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (choice){__VA_ARGS__})
#endif

UNROLLED void transpose(four square[4])
{
    const four upper_even = SHUFFLE(square[0], square[1], 0, 4, 2, 6);
    const four upper_odd = SHUFFLE(square[0], square[1], 1, 5, 3, 7);
    const four lower_even = SHUFFLE(square[2], square[3], 0, 4, 2, 6);
    const four lower_odd = SHUFFLE(square[2], square[3], 1, 5, 3, 7);
    square[0] = SHUFFLE(upper_even, lower_even, 0, 1, 4, 5);
    square[1] = SHUFFLE(upper_odd, lower_odd, 0, 1, 4, 5);
    square[2] = SHUFFLE(upper_even, lower_even, 2, 3, 6, 7);
    square[3] = SHUFFLE(upper_odd, lower_odd, 2, 3, 6, 7);
}

/* vectors[k * stride][lane] = rows[lane][first + k], for k < count. */
UNROLLED void to_lanes(four *restrict vectors, int64_t stride, double *const rows[4], int64_t first,
                       int64_t count)
{
    const double *row[4] = {rows[0] + first, rows[1] + first, rows[2] + first, rows[3] + first};
    int64_t k = 0;
    for (; k + 4 <= count; k += 4) {
        four square[4];
        for (int lane = 0; lane < 4; lane++) {
            square[lane] = *(const four *)(row[lane] + k);
            HOLD(square[lane]);
        }
        transpose(square);
        for (int c = 0; c < 4; c++) {
            vectors[(k + c) * stride] = square[c];
        }
    }
    for (; k < count; k++) {
        vectors[k * stride] = (four){row[0][k], row[1][k], row[2][k], row[3][k]};
    }
}

/* The reverse. The lanes are stored in order, which matters where two are the same row. */
UNROLLED void from_lanes(const four *restrict vectors, int64_t stride, double *const rows[4],
                         int64_t first, int64_t count, const enum Store store)
{
    double *row[4] = {rows[0] + first, rows[1] + first, rows[2] + first, rows[3] + first};
    int64_t k = 0;
    for (; k + 4 <= count; k += 4) {
        four square[4];
        for (int c = 0; c < 4; c++) {
            square[c] = vectors[(k + c) * stride];
        }
        transpose(square);
        for (int lane = 0; lane < 4; lane++) {
            if (store == ADD) {
                square[lane] += *(four *)(row[lane] + k);
            }
            *(four *)(row[lane] + k) = square[lane];
        }
    }
    for (; k < count; k++) {
        for (int lane = 0; lane < 4; lane++) {
            const double before = store == ADD ? row[lane][k] : 0;
            row[lane][k] = before + vectors[k * stride][lane];
        }
    }
}

/* Memory that the next four rows will need, which is fetched a little for each mode. */
typedef struct {
    const double *x;
    const double *outer;
    const double *values;
    int64_t value_lines; /* The cache lines that their values take. */
} Ahead;

/* The share of `size` entries of four rows. Entry e of A_l has the vector values[l * CHUNK + e],
   and meets the row neighbours[e][lane] of X. `outer` has a vector for each mode of Y or R.

       FORWARD:  outer[j] += sum G_l[k, j] values[l, e] neighbours[e][k], over l, e and k
       ADJOINT:  neighbours[e][k] += sum G_l[k, j] values[l, e] outer[j], over l and j */
UNROLLED void chunk(const int size, const enum Direction direction, const Coupling coupling,
                    const four *restrict values, double *neighbours[][4], int64_t n_in,
                    four *restrict outer, const Ahead ahead)
{
    _Alignas(32) four block[BLOCK][CHUNK];
    const Link *link = coupling.links;
    for (int64_t first = 0; first < n_in; first += BLOCK) {
        const int64_t count = MIN(BLOCK, n_in - first);
        if (direction == FORWARD) {
            for (int e = 0; e < size; e++) {
                to_lanes(&block[0][e], CHUNK, neighbours[e], first, count);
            }
        }
        for (int64_t k = first; k < first + count; k++) {
            const Link *end = coupling.links + coupling.start[k + 1];
            __builtin_prefetch(ahead.x + 4 * k);
            __builtin_prefetch(ahead.outer + 4 * MIN(k, coupling.n_out));
            __builtin_prefetch(ahead.values + 8 * MIN(k, ahead.value_lines));

            /* Mode k of each neighbour, or what is to be added to it. */
            four held[CHUNK];
            for (int e = 0; e < size; e++) {
                held[e] = direction == FORWARD ? block[k - first][e] : (four){0};
                HOLD(held[e]);
            }
            for (; link < end; link++) {
                const four *entries = values + link->term * (int64_t)CHUNK;
                if (direction == FORWARD) {
                    /* Two sums, so that a product need not wait for the one before it. */
                    four sum[2] = {entries[0] * held[0], entries[1] * held[1]};
                    for (int e = 2; e < size; e++) {
                        sum[e % 2] += entries[e] * held[e];
                    }
                    const four with_odd = outer[link->mode] + link->value * sum[1];
                    outer[link->mode] = with_odd + link->value * sum[0];
                } else {
                    const four mixed = link->value * outer[link->mode];
                    for (int e = 0; e < size; e++) {
                        held[e] += entries[e] * mixed;
                    }
                }
            }
            if (direction == ADJOINT) {
                for (int e = 0; e < size; e++) {
                    block[k - first][e] = held[e];
                }
            }
        }
        if (direction == ADJOINT) {
            for (int e = 0; e < size; e++) {
                from_lanes(&block[0][e], CHUNK, neighbours[e], first, count, ADD);
            }
        }
    }
}

/* The size of the next chunk, which shares the entries that are left evenly. It is 3, 5, 7 or 9,
   the sizes that `chunk` is compiled for. */
static inline int64_t chunk_size(int64_t left)
{
    const int64_t even_share = divide_up(left, divide_up(left, CHUNK));
    const int64_t odd_size = even_share | 1;
    return odd_size == 1 ? 3 : odd_size;
}

/* Four rows of the A_l, with the last of them in lane 0. A spare lane, beyond the last row of all,
   has no entries. It stands on that row of Y, which a later lane then overwrites. */
typedef struct {
    int64_t start[4];
    int64_t length[4];
    double *outer[4];   /* Their rows of Y or R. */
    int64_t longest;    /* The greatest length. */
    int64_t some_entry; /* One that exists, and lends its column to those that do not. */
} FourRows;

UNROLLED FourRows four_rows(const Stack *stack, int64_t top, int64_t first, int64_t last,
                            double *outer_rows, int64_t n_out)
{
    FourRows rows;
    rows.longest = 0;
    rows.some_entry = 0;
    for (int lane = 0; lane < 4; lane++) {
        const int64_t row = top + 3 - lane;
        rows.outer[lane] = outer_rows + (MIN(row, last - 1) - first) * n_out;
        rows.start[lane] = stack->pointers[MIN(row, last)];
        rows.length[lane] = row < last ? stack->pointers[row + 1] - rows.start[lane] : 0;
        if (rows.length[lane] > rows.longest) {
            rows.longest = rows.length[lane];
            rows.some_entry = rows.start[lane];
        }
    }
    return rows;
}

/* Fills in `values` and `neighbours` for `chunk`, with the entries from `done` on in each row. */
UNROLLED void gather(const Stack *stack, const Rows *x, const FourRows *rows, int64_t done,
                     int64_t size, const double *zeros, four *values, double *neighbours[][4])
{
    for (int e = 0; e < size; e++) {
        double *by_term[4];
        for (int lane = 0; lane < 4; lane++) {
            const int exists = done + e < rows->length[lane];
            const int64_t entry = exists ? rows->start[lane] + done + e : rows->some_entry;
            by_term[lane] = (double *)(exists ? stack->values + entry * stack->n_terms : zeros);
            neighbours[e][lane] = row_of(x, stack->columns[entry]);
        }
        to_lanes(values + e, CHUNK, by_term, 0, stack->n_terms);
    }
}

/* `outer_rows` is Y, which is written from X, or else R, which is read while X is added to. */
UNROLLED void sweep(const Stack *stack, const Rows *x, const Coupling *coupling, int64_t first,
                    int64_t last, double *outer_rows, const enum Direction direction)
{
    const int64_t n_out = coupling->n_out;
    four *outer = coupling->scratch;
    four *values = outer + n_out;
    for (int64_t top = first; top < last; top += 4) {
        const FourRows rows = four_rows(stack, top, first, last, outer_rows, n_out);

        /* In a banded order, the next rows of X to be needed follow the last that is needed now. */
        const int64_t end = rows.start[0] + rows.length[0];
        const Ahead ahead = {
            .x = rows.longest ? row_of(x, stack->columns[end - 1]) + x->n_modes : outer_rows,
            .outer = direction == ADJOINT ? rows.outer[0] + n_out : rows.outer[3],
            .values = stack->values + end * stack->n_terms,
            .value_lines = rows.longest * stack->n_terms / 2,
        };

        if (direction == FORWARD) {
            memset(outer, 0, n_out * sizeof(four));
        } else {
            to_lanes(outer, 1, rows.outer, 0, n_out);
        }
        int64_t done = 0;
        while (done < rows.longest) {
            const int64_t size = chunk_size(rows.longest - done);
            double *neighbours[CHUNK][4];
            gather(stack, x, &rows, done, size, coupling->zeros, values, neighbours);
            switch (size) {
            case 3:
                chunk(3, direction, *coupling, values, neighbours, x->n_modes, outer, ahead);
                break;
            case 5:
                chunk(5, direction, *coupling, values, neighbours, x->n_modes, outer, ahead);
                break;
            case 7:
                chunk(7, direction, *coupling, values, neighbours, x->n_modes, outer, ahead);
                break;
            case CHUNK:
                chunk(CHUNK, direction, *coupling, values, neighbours, x->n_modes, outer, ahead);
                break;
            }
            done += size;
        }
        if (direction == FORWARD) {
            from_lanes(outer, 1, rows.outer, 0, n_out, OVERWRITE);
        }
    }
}

void coupled(const Stack *stack, const Rows *x, const Coupling *coupling, int64_t first,
             int64_t last, double *y)
{
    sweep(stack, x, coupling, first, last, y, FORWARD);
}

void coupled_adjoint(const Stack *stack, double *r, const Coupling *coupling, int64_t first,
                     int64_t last, const Rows *x)
{
    sweep(stack, x, coupling, first, last, r, ADJOINT);
}
