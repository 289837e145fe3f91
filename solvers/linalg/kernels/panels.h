/* A = L D U^T without pivoting, and solves with it, for a sparse n x n matrix.

   L and U are unit lower triangular with one pattern, and are the same if A is symmetric. They are
   stored in panels: runs of up to four columns that have the same rows. The factorisation looks
   left: for the columns J of each panel in turn,

       L[:, J] D[J] U[J, J]^T = A[:, J] - sum_K L[:, K] D[K] U[J, K]^T

   over the earlier panels K that have rows in J, and likewise for U with A^T. The last columns may
   be a border, which is not eliminated. The right-hand side above is there the Schur complement.

   This is compiled twice, by factor.c. ENTRY is a double, for one matrix and many right-hand
   sides, or a vector, for several matrices of one pattern side by side. CELL is a vector of
   right-hand sides, and up to CELLS of them are solved for in one pass over the factor. */

#ifndef PANELS
#define PANELS
typedef struct {
    const int32_t *first;       /* Panel k has the columns from first[k] up to first[k + 1]. */
    const int32_t *rows;        /* The rows of each panel, its own first. */
    const int32_t *panel_of;    /* The panel of each column. */
    const int32_t *order;       /* Row i is the matrix's row order[i]. */
    const int64_t *row_start;   /* Where each panel starts in `rows`. */
    const int64_t *value_start; /* Where it starts in L and U, which hold it row by row. */
    int64_t n_panels;
    int64_t n_eliminated; /* The panels after these are the border. */
} Panels;

/* The matrix's entries by ordered column: their ordered row, and their place in its values. */
typedef struct {
    const int32_t *pointers;
    const int32_t *rows;
    const int32_t *sources;
} Entries;

/* Each finished panel waits in the linked list of the next panel that it changes. */
typedef struct {
    int32_t *head; /* The first panel that waits for each one, or -1. */
    int32_t *next; /* The one after it in its list, or -1. */
    int32_t *done; /* How many of its rows lie above the panel that it waits for. */
} Waiting;

static inline int width_of(const Panels *panels, int64_t panel)
{
    return panels->first[panel + 1] - panels->first[panel];
}

static inline int64_t height_of(const Panels *panels, int64_t panel)
{
    return panels->row_start[panel + 1] - panels->row_start[panel];
}

/* Notes that `count` more rows of a panel are done with, and lists it under its next row. */
static inline void move_on(const Panels *panels, const Waiting *waiting, int32_t panel, int count)
{
    waiting->done[panel] += count;
    if (waiting->done[panel] < height_of(panels, panel)) {
        const int32_t next_row = panels->rows[panels->row_start[panel] + waiting->done[panel]];
        const int32_t target = panels->panel_of[next_row];
        waiting->next[panel] = waiting->head[target];
        waiting->head[target] = panel;
    }
}

/* Calls function(size, ...) with a size from 1 to 4 as a constant, so that it can be unrolled. */
#define WITH_CONSTANT(size, function, ...) \
    switch (size) {                        \
    case 1:                                \
        function(1, __VA_ARGS__);          \
        break;                             \
    case 2:                                \
        function(2, __VA_ARGS__);          \
        break;                             \
    case 3:                                \
        function(3, __VA_ARGS__);          \
        break;                             \
    default:                               \
        function(4, __VA_ARGS__);          \
    }

/* A solve fetches the caller's rows so many ahead, since their order is no use to the cache. */
enum { ROWS_AHEAD = 12, DOUBLES_IN_A_LINE = 8 };
#endif

/* ---- The factorisation. The panel at hand is dense, with four columns to a row of `work`. ---- */

/* work[place[rows[r]], :n_columns] -= source[r, :source_width] weights, for r < count. */
UNROLLED void NAME(subtract)(const int source_width, const int n_columns,
                             const ENTRY *restrict source, const int32_t *rows, int64_t count,
                             const int32_t *place, ENTRY weights[4][4], ENTRY *restrict work)
{
    ENTRY held[4][4];
    memcpy(held, weights, sizeof held);
    const int row_is_one_vector = n_columns == 4 && sizeof(ENTRY) == sizeof(double);
    for (int64_t r = 0; r < count; r++) {
        ENTRY *target = work + 4 * (int64_t)place[rows[r]];
        if (row_is_one_vector) {
            four sum = *(four *)target;
            for (int k = 0; k < source_width; k++) {
                sum -= ((const double *)source)[k] * *(four *)held[k];
            }
            *(four *)target = sum;
        } else {
            ENTRY sum[4];
            for (int c = 0; c < n_columns; c++) {
                sum[c] = target[c];
            }
            for (int k = 0; k < source_width; k++) {
                for (int c = 0; c < n_columns; c++) {
                    sum[c] -= source[k] * held[k][c];
                }
            }
            for (int c = 0; c < n_columns; c++) {
                target[c] = sum[c];
            }
        }
        source += source_width;
    }
}

/* work = A[:, J], from the panel's first row down. */
UNROLLED void NAME(load)(const Panels *panels, int32_t panel, const Entries *entries,
                         const double *values, int64_t stride, const int32_t *place, ENTRY *work)
{
    const int32_t first = panels->first[panel];
    for (int c = 0; c < width_of(panels, panel); c++) {
        const int32_t *bounds = entries->pointers + first + c;
        for (int32_t entry = bounds[0]; entry < bounds[1]; entry++) {
            const int32_t row = entries->rows[entry];
            if (row >= first) {
                const double *value = values + entries->sources[entry] * stride;
                work[4 * place[row] + c] = *(const ENTRY *)value;
            }
        }
    }
}

/* work -= L[:, K] D[K] U[J, K]^T for the panel K = `earlier`, from its row `done` down. Side 1 has
   L and U the other way round. Returns how many rows K has in J. */
UNROLLED int NAME(update)(const Panels *panels, int32_t panel, int32_t earlier, int64_t done,
                          int n_sides, ENTRY *const factor[2], const ENTRY *pivots,
                          const int32_t *place, ENTRY *const work[2])
{
    const int32_t first = panels->first[panel];
    const int width = width_of(panels, panel);
    const int earlier_width = width_of(panels, earlier);
    const ENTRY *earlier_pivots = pivots + panels->first[earlier];
    const int32_t *rows = panels->rows + panels->row_start[earlier] + done;
    const int64_t count = height_of(panels, earlier) - done;
    const int64_t start = panels->value_start[earlier] + done * earlier_width;

    int n_shared = 0;
    while (n_shared < count && rows[n_shared] < first + width) {
        n_shared++;
    }
    for (int side = 0; side < n_sides; side++) {
        const ENTRY *source = factor[side] + start;
        const ENTRY *opposite = factor[n_sides - 1 - side] + start;
        ENTRY weights[4][4]; /* D[K] U[J, K]^T */
        memset(weights, 0, sizeof weights);
        for (int r = 0; r < n_shared; r++) {
            for (int c = 0; c < earlier_width; c++) {
                weights[c][rows[r] - first] = opposite[r * earlier_width + c] * earlier_pivots[c];
            }
        }
        ENTRY *target = work[side];
        if (width == 1) {
            WITH_CONSTANT(earlier_width, NAME(subtract), 1, source, rows, count, place, weights,
                          target)
        } else {
            WITH_CONSTANT(earlier_width, NAME(subtract), 4, source, rows, count, place, weights,
                          target)
        }
    }
    return n_shared;
}

/* Gaussian elimination within the panel, which gives its part of L, D and U. For a symmetric
   matrix, the two sides of `work` are the same. */
UNROLLED void NAME(eliminate)(const Panels *panels, int32_t panel, int n_sides,
                              ENTRY *const work[2], ENTRY *const factor[2], ENTRY *pivots)
{
    const int width = width_of(panels, panel);
    const int64_t height = height_of(panels, panel);
    for (int c = 0; c < width; c++) {
        const ENTRY pivot = work[0][4 * c + c];
        const ENTRY inverse = 1 / pivot;
        pivots[panels->first[panel] + c] = pivot;

        /* The pivot's row on one side is its column on the other. */
        ENTRY pivot_row[2][4];
        for (int side = 0; side < n_sides; side++) {
            for (int later = c + 1; later < width; later++) {
                pivot_row[side][later] = work[1 - side][4 * later + c];
            }
        }
        for (int side = 0; side < n_sides; side++) {
            ENTRY *stored = factor[side] + panels->value_start[panel];
            for (int64_t r = c + 1; r < height; r++) {
                ENTRY *row = work[side] + 4 * r;
                const ENTRY multiplier = row[c] * inverse;
                stored[r * width + c] = multiplier;
                for (int later = c + 1; later < width; later++) {
                    row[later] -= multiplier * pivot_row[side][later];
                }
            }
        }
    }
}

/* Copies a panel of the border to the lower triangle of the Schur complement. */
UNROLLED void NAME(keep_complement)(const Panels *panels, int32_t panel, const ENTRY *work,
                                    ENTRY *schur)
{
    const int64_t n_inner = panels->first[panels->n_eliminated];
    const int64_t n_border = panels->first[panels->n_panels] - n_inner;
    const int32_t *rows = panels->rows + panels->row_start[panel];
    for (int c = 0; c < width_of(panels, panel); c++) {
        const int64_t column = panels->first[panel] + c - n_inner;
        for (int64_t r = c; r < height_of(panels, panel); r++) {
            schur[(rows[r] - n_inner) * n_border + column] = work[4 * r + c];
        }
    }
}

/* Matrix entry p is at values[p * stride]. For a symmetric matrix, `upper` is `lower`.
   `integers` has room for n + 3 n_panels, and `work` for eight times the longest panel's rows.
   The lower triangle of the border's Schur complement is put in the square array `schur`. */
void NAME(factorise)(const Panels *panels, const Entries *by_column, const Entries *by_row,
                     const double *values, int64_t stride, ENTRY *lower, ENTRY *upper,
                     ENTRY *pivots, ENTRY *schur, int32_t *integers, ENTRY *work)
{
    /* Side 0 makes L from the columns of A, and side 1 makes U from its rows. */
    const int n_sides = lower == upper ? 1 : 2;
    ENTRY *const factor[2] = {lower, upper};
    const Entries *entries[2] = {by_column, by_row};

    const int64_t n_panels = panels->n_panels;
    const Waiting waiting = {integers, integers + n_panels, integers + 2 * n_panels};
    int32_t *place = integers + 3 * n_panels; /* Of each row, in the panel at hand. */
    memset(waiting.head, -1, n_panels * sizeof(int32_t));

    for (int32_t panel = 0; panel < n_panels; panel++) {
        const int64_t height = height_of(panels, panel);
        const int32_t *rows = panels->rows + panels->row_start[panel];
        for (int32_t r = 0; r < height; r++) {
            place[rows[r]] = r;
        }
        ENTRY *const side_work[2] = {work, work + 4 * height * (n_sides - 1)};
        memset(work, 0, n_sides * 4 * height * sizeof(ENTRY));
        for (int side = 0; side < n_sides; side++) {
            NAME(load)(panels, panel, entries[side], values, stride, place, side_work[side]);
        }

        int32_t earlier = waiting.head[panel];
        while (earlier >= 0) {
            const int32_t following = waiting.next[earlier];
            const int n_shared = NAME(update)(panels, panel, earlier, waiting.done[earlier],
                                              n_sides, factor, pivots, place, side_work);
            move_on(panels, &waiting, earlier, n_shared);
            earlier = following;
        }

        if (panel < panels->n_eliminated) {
            NAME(eliminate)(panels, panel, n_sides, side_work, factor, pivots);
            waiting.done[panel] = 0;
            move_on(panels, &waiting, panel, width_of(panels, panel));
        } else {
            NAME(keep_complement)(panels, panel, work, schur);
        }
    }
}

/* ---- The solves. Here x is in the factor's order, with n_cells cells to a row. ---- */

/* One panel's part of x = D^-1 L^-1 x. */
UNROLLED void NAME(forward)(const int width, const int n_cells, const Panels *panels, int64_t panel,
                            const ENTRY *restrict lower, const ENTRY *pivots, CELL *restrict x)
{
    const int64_t first = panels->first[panel];
    const ENTRY *factor_row = lower + panels->value_start[panel];
    CELL own[4][CELLS];
    for (int c = 0; c < width; c++) {
        const ENTRY inverse = 1 / pivots[first + c];
        for (int v = 0; v < n_cells; v++) {
            own[c][v] = x[(first + c) * n_cells + v];
            for (int earlier = 0; earlier < c; earlier++) {
                own[c][v] -= factor_row[earlier] * own[earlier][v];
            }
            x[(first + c) * n_cells + v] = own[c][v] * inverse;
        }
        factor_row += width;
    }
    for (int64_t r = panels->row_start[panel] + width; r < panels->row_start[panel + 1]; r++) {
        CELL *row = x + (int64_t)panels->rows[r] * n_cells;
        ENTRY held[4];
        for (int c = 0; c < width; c++) {
            held[c] = factor_row[c];
        }
        for (int v = 0; v < n_cells; v++) {
            CELL sum = row[v];
            for (int c = 0; c < width; c++) {
                sum -= held[c] * own[c][v];
            }
            row[v] = sum;
        }
        factor_row += width;
    }
}

/* One panel's part of x = U^-T x. */
UNROLLED void NAME(backward)(const int width, const int n_cells, const Panels *panels,
                             int64_t panel, const ENTRY *restrict upper, CELL *restrict x)
{
    const int64_t first = panels->first[panel];
    const ENTRY *factor_row = upper + panels->value_start[panel + 1] - width;
    CELL own[4][CELLS];
    for (int c = 0; c < width; c++) {
        for (int v = 0; v < n_cells; v++) {
            own[c][v] = x[(first + c) * n_cells + v];
        }
    }
    for (int64_t r = panels->row_start[panel + 1] - 1; r >= panels->row_start[panel] + width; r--) {
        const CELL *row = x + (int64_t)panels->rows[r] * n_cells;
        for (int v = 0; v < n_cells; v++) {
            CELL known = row[v];
            HOLD(known);
            for (int c = 0; c < width; c++) {
                own[c][v] -= factor_row[c] * known;
            }
        }
        factor_row -= width;
    }
    for (int c = width - 1; c >= 0; c--) {
        for (int v = 0; v < n_cells; v++) {
            x[(first + c) * n_cells + v] = own[c][v];
            for (int earlier = 0; earlier < c; earlier++) {
                own[earlier][v] -= factor_row[earlier] * own[c][v];
            }
        }
        factor_row -= width;
    }
}

/* x = U^-T D^-1 L^-1 x. A factor that is null is passed over, and D goes with L. */
UNROLLED void NAME(sweeps)(const int wanted_cells, const Panels *panels, const ENTRY *lower,
                           const ENTRY *upper, const ENTRY *pivots, CELL *x)
{
    /* WITH_CONSTANT also compiles sizes that never occur, which must stay within the arrays. */
    const int n_cells = MIN(wanted_cells, CELLS);
    if (lower) {
        for (int64_t panel = 0; panel < panels->n_eliminated; panel++) {
            const int width = width_of(panels, panel);
            WITH_CONSTANT(width, NAME(forward), n_cells, panels, panel, lower, pivots, x)
        }
    }
    if (upper) {
        for (int64_t panel = panels->n_eliminated - 1; panel >= 0; panel--) {
            const int width = width_of(panels, panel);
            WITH_CONSTANT(width, NAME(backward), n_cells, panels, panel, upper, x)
        }
    }
}

/* Copies at most CELLS cells' worth of numbers. The last cell is moved back to end with them. */
UNROLLED void NAME(copy)(double *restrict to, const double *restrict from, int64_t count)
{
    const int64_t lanes = sizeof(CELL) / sizeof(double);
    if (count >= lanes) {
        for (int v = 0; v < CELLS; v++) {
            const int64_t offset = MIN(v * lanes, count - lanes);
            *(CELL *)(to + offset) = *(const CELL *)(from + offset);
        }
    } else {
        for (int k = 0; k < count; k++) {
            to[k] = from[k];
        }
    }
}

/* work[i, :size] = b[order[i], :size] for the inner rows. Spare lanes are set to zero. */
UNROLLED void NAME(read_rows)(const Panels *panels, const double *b, int64_t stride, int64_t size,
                              int n_cells, CELL *work)
{
    const int64_t n_inner = panels->first[panels->n_eliminated];
    for (int64_t i = 0; i < n_inner; i++) {
        const double *ahead = b + panels->order[MIN(i + ROWS_AHEAD, n_inner - 1)] * stride;
        for (int k = 0; k < size + DOUBLES_IN_A_LINE - 1; k += DOUBLES_IN_A_LINE) {
            __builtin_prefetch(ahead + k);
        }
        CELL *row = work + i * n_cells;
        row[n_cells - 1] = (CELL){0};
        NAME(copy)((double *)row, b + panels->order[i] * stride, size);
    }
}

/* x[order[i], :size] = work[i, :size] for the inner rows. */
UNROLLED void NAME(write_rows)(const Panels *panels, double *x, int64_t stride, int64_t size,
                               int n_cells, const CELL *work)
{
    const int64_t n_inner = panels->first[panels->n_eliminated];
    for (int64_t i = 0; i < n_inner; i++) {
        const double *ahead = x + panels->order[MIN(i + ROWS_AHEAD, n_inner - 1)] * stride;
        for (int k = 0; k < size + DOUBLES_IN_A_LINE - 1; k += DOUBLES_IN_A_LINE) {
            __builtin_prefetch(ahead + k, /* for writing */ 1);
        }
        NAME(copy)(x + panels->order[i] * stride, (const double *)(work + i * n_cells), size);
    }
}

/* Solves for `count` columns of b into those of x, which may be b; both have rows of `stride`.
   `steps` is a string of solves to do in turn: 'N' with A, 'T' with its transpose. `work` has
   room for CELLS cells to a row.

   With a border, a solve has two halves, and between them `work` holds the cells of all columns.
   "F" reads b, and puts in `border` (n_border x count) what the other rows add to its right-hand
   side. "B" takes the solution on the border from there, and writes the other rows of x. */
void NAME(solve)(const Panels *panels, const ENTRY *lower, const ENTRY *upper, const ENTRY *pivots,
                 const char *steps, const double *b, double *x, int64_t stride, int64_t count,
                 double *border, CELL *work)
{
    const int64_t n_inner = panels->first[panels->n_eliminated];
    const int64_t n_border = panels->first[panels->n_panels] - n_inner;
    const int64_t lanes = sizeof(CELL) / sizeof(double);
    const int goes_forward = *steps != 'B';
    const int goes_backward = *steps != 'F';

    int64_t start = 0;
    while (start < count) {
        /* The columns that are left are shared evenly among the fewest passes. */
        const int64_t cells_left = divide_up(count - start, lanes);
        const int n_cells = divide_up(cells_left, divide_up(cells_left, CELLS));
        const int64_t size = MIN(n_cells * lanes, count - start);
        CELL *border_work = work + n_inner * n_cells;

        memset(border_work, 0, n_border * n_cells * sizeof(CELL));
        if (goes_forward) {
            NAME(read_rows)(panels, b + start, stride, size, n_cells, work);
        } else {
            for (int64_t i = 0; i < n_border; i++) {
                NAME(copy)((double *)(border_work + i * n_cells), border + i * count + start, size);
            }
        }

        for (const char *step = steps; *step; step++) {
            const int transposed = *step == 'T';
            const ENTRY *forward_factor = NULL;
            const ENTRY *backward_factor = NULL;
            if (goes_forward) {
                forward_factor = transposed ? upper : lower;
            }
            if (goes_backward) {
                backward_factor = transposed ? lower : upper;
            }
            WITH_CONSTANT(n_cells, NAME(sweeps), panels, forward_factor, backward_factor, pivots,
                          work)
        }

        if (goes_backward) {
            NAME(write_rows)(panels, x + start, stride, size, n_cells, work);
        } else {
            for (int64_t i = 0; i < n_border; i++) {
                NAME(copy)(border + i * count + start, (double *)(border_work + i * n_cells), size);
            }
        }

        /* The halves of a solve keep each pass's cells. */
        if (!goes_forward || !goes_backward) {
            work += (n_inner + n_border) * n_cells;
        }
        start += size;
    }
}

#undef NAME
#undef ENTRY
#undef CELL
#undef CELLS
