/* A = L D U^T without pivoting, and solves with it, in panels of up to four columns.

   This is compiled twice. ENTRY is a double, for one matrix and many right-hand sides, or a
   vector, for several matrices of one pattern side by side. CELL is a vector of right-hand sides,
   and up to CELLS of them are solved for in one pass over the factor. */

#ifndef PANELS
#define PANELS
/* Panel k has the columns first[k]..first[k+1]-1 and the rows rows[row_start[k]..], its own
   first. Its entries are stored row by row from value_start[k]. Row i is the matrix's order[i].
   Only the first n_eliminated panels are factorised. The other columns are the border. */
typedef struct {
    const int32_t *first, *rows, *panel_of, *order;
    const int64_t *row_start, *value_start;
    int64_t n_panels, n_eliminated;
} Panels;

/* The matrix's entries by ordered column: their ordered row, and their place in its values. */
typedef struct {
    const int32_t *pointers, *rows, *sources;
} Entries;

#define FOR_WIDTH(width, CALL) \
    switch (width) { \
    case 1: CALL(1); break; \
    case 2: CALL(2); break; \
    case 3: CALL(3); break; \
    default: CALL(4); \
    }
#endif

/* work[place[rows[r]], :] -= source[r, :] . by, with four columns in a row of work. */
UNROLLED void NAME(subtract)(const int from, const int to, const ENTRY *restrict source,
                             const int32_t *rows, int64_t count, const int32_t *place,
                             ENTRY by[4][4], ENTRY *restrict work)
{
    ENTRY b[4][4];
    memcpy(b, by, sizeof b);
    for (int64_t r = 0; r < count; r++, source += from) {
        ENTRY *target = work + 4 * (int64_t)place[rows[r]], sum[4];
        if (to == 4 && sizeof(ENTRY) == sizeof(double)) {
            four all = *(four *)target;
            for (int k = 0; k < from; k++) all -= ((const double *)source)[k] * *(four *)b[k];
            *(four *)target = all;
            continue;
        }
        for (int c = 0; c < to; c++) sum[c] = target[c];
        for (int k = 0; k < from; k++)
            for (int c = 0; c < to; c++) sum[c] -= source[k] * b[k][c];
        for (int c = 0; c < to; c++) target[c] = sum[c];
    }
}

/* Matrix entry p is at values[p * stride]. For a symmetric matrix, `upper` is `lower`.
   `integers` has room for n + 3 n_panels, and `work` for eight times the longest panel's rows.
   The lower triangle of the border's Schur complement is put in the square array `schur`. */
void NAME(factorise)(const Panels *s, const Entries *by_column, const Entries *by_row,
                     const double *values, int64_t stride, ENTRY *lower, ENTRY *upper,
                     ENTRY *pivots, ENTRY *schur, int32_t *integers, ENTRY *work)
{
    const int sides = lower == upper ? 1 : 2;
    const int64_t inner = s->first[s->n_eliminated], border = s->first[s->n_panels] - inner;
    ENTRY *factor[2] = {lower, upper};
    const Entries *entries[2] = {by_column, by_row};
    /* Each finished panel waits in the list of the next panel that it changes. */
    int32_t *head = integers, *link = head + s->n_panels, *done = link + s->n_panels;
    int32_t *place = done + s->n_panels;
    memset(head, -1, s->n_panels * sizeof *head);
    for (int32_t j = 0; j < s->n_panels; j++) {
        const int32_t first = s->first[j], width = s->first[j + 1] - first;
        const int64_t height = s->row_start[j + 1] - s->row_start[j];
        ENTRY *side_work[2] = {work, work + 4 * height * (sides - 1)};
        memset(work, 0, sides * 4 * height * sizeof(ENTRY));
        for (int32_t r = 0; r < height; r++) place[s->rows[s->row_start[j] + r]] = r;
        for (int side = 0; side < sides; side++)
            for (int c = 0; c < width; c++) {
                const Entries *e = entries[side];
                for (int32_t p = e->pointers[first + c]; p < e->pointers[first + c + 1]; p++)
                    if (e->rows[p] >= first)
                        side_work[side][4 * place[e->rows[p]] + c] =
                            *(const ENTRY *)(values + e->sources[p] * stride);
            }
        done[j] = 0, link[j] = -1;
        /* The panel itself comes last, to be finished and filed like the others. */
        for (int32_t k = head[j] < 0 ? j : head[j], after; k >= 0; k = after) {
            after = k == j ? -1 : link[k] < 0 ? j : link[k];
            const int32_t *rows = s->rows + s->row_start[k] + done[k];
            const int64_t count = s->row_start[k + 1] - s->row_start[k] - done[k];
            const int from = s->first[k + 1] - s->first[k];
            const int64_t start = s->value_start[k] + (int64_t)done[k] * from;
            int hits = 0;
            while (hits < count && rows[hits] < first + width) hits++;
            for (int side = 0; side < sides && k != j; side++) {
                ENTRY by[4][4];
                memset(by, 0, sizeof by);
                for (int h = 0; h < hits; h++)
                    for (int c = 0; c < from; c++)
                        by[c][rows[h] - first] =
                            factor[sides - 1 - side][start + h * from + c] * pivots[s->first[k] + c];
#define NARROW(w) NAME(subtract)(w, 1, factor[side] + start, rows, count, place, by, side_work[side])
#define WIDE(w) NAME(subtract)(w, 4, factor[side] + start, rows, count, place, by, side_work[side])
                if (width == 1) FOR_WIDTH(from, NARROW) else FOR_WIDTH(from, WIDE)
#undef NARROW
#undef WIDE
            }
            done[k] += hits;
            if (hits < count && k < s->n_eliminated) {
                const int32_t target = s->panel_of[rows[hits]];
                link[k] = head[target], head[target] = k;
            }
        }
        for (int c = 0; c < width && j >= s->n_eliminated; c++)
            for (int64_t r = c; r < height; r++)
                schur[(s->rows[s->row_start[j] + r] - inner) * border + first + c - inner] = work[4 * r + c];
        for (int c = 0; c < width && j < s->n_eliminated; c++) {
            const ENTRY inverse = 1 / (pivots[first + c] = work[5 * c]);
            ENTRY by[2][4];
            for (int side = 0; side < sides; side++)
                for (int d = c + 1; d < width; d++) by[side][d] = side_work[1 - side][4 * d + c];
            for (int side = 0; side < sides; side++)
                for (int64_t r = c + 1; r < height; r++) {
                    ENTRY *row = side_work[side] + 4 * r, entry = row[c] * inverse;
                    factor[side][s->value_start[j] + r * width + c] = entry;
                    for (int d = c + 1; d < width; d++) row[d] -= entry * by[side][d];
                }
        }
    }
}

UNROLLED void NAME(forward)(const int width, const int cells, const Panels *s, int64_t k,
                            const ENTRY *restrict lower, const ENTRY *pivots, CELL *restrict x)
{
    const int64_t first = s->first[k];
    const ENTRY *entry = lower + s->value_start[k];
    CELL own[4][CELLS];
    for (int c = 0; c < width; c++, entry += width) {
        const ENTRY inverse = 1 / pivots[first + c];
        for (int v = 0; v < cells; v++) {
            own[c][v] = x[(first + c) * cells + v];
            for (int d = 0; d < c; d++) own[c][v] -= entry[d] * own[d][v];
            x[(first + c) * cells + v] = own[c][v] * inverse;
        }
    }
    for (int64_t p = s->row_start[k] + width; p < s->row_start[k + 1]; p++, entry += width) {
        CELL *row = x + (int64_t)s->rows[p] * cells;
        ENTRY by[4];
        for (int c = 0; c < width; c++) by[c] = entry[c];
        for (int v = 0; v < cells; v++) {
            CELL sum = row[v];
            for (int c = 0; c < width; c++) sum -= by[c] * own[c][v];
            row[v] = sum;
        }
    }
}

UNROLLED void NAME(backward)(const int width, const int cells, const Panels *s, int64_t k,
                             const ENTRY *restrict upper, CELL *restrict x)
{
    const int64_t first = s->first[k];
    const ENTRY *entry = upper + s->value_start[k + 1] - width;
    CELL own[4][CELLS];
    for (int c = 0; c < width; c++)
        for (int v = 0; v < cells; v++) own[c][v] = x[(first + c) * cells + v];
    for (int64_t p = s->row_start[k + 1] - 1; p >= s->row_start[k] + width; p--, entry -= width) {
        const CELL *row = x + (int64_t)s->rows[p] * cells;
        for (int v = 0; v < cells; v++) {
            CELL known = row[v];
            HOLD(known);
            for (int c = 0; c < width; c++) own[c][v] -= entry[c] * known;
        }
    }
    for (int c = width - 1; c >= 0; c--, entry -= width)
        for (int v = 0; v < cells; v++) {
            x[(first + c) * cells + v] = own[c][v];
            for (int d = 0; d < c; d++) own[d][v] -= entry[d] * own[c][v];
        }
}

/* A factor that is null is passed over. */
UNROLLED void NAME(sweeps)(const int cells, const Panels *s, const ENTRY *lower,
                           const ENTRY *upper, const ENTRY *pivots, CELL *x)
{
#define FORWARD(w) NAME(forward)(w, cells, s, k, lower, pivots, x)
#define BACKWARD(w) NAME(backward)(w, cells, s, k, upper, x)
    for (int64_t k = 0; lower && k < s->n_eliminated; k++)
        FOR_WIDTH(s->first[k + 1] - s->first[k], FORWARD)
    for (int64_t k = s->n_eliminated - 1; upper && k >= 0; k--)
        FOR_WIDTH(s->first[k + 1] - s->first[k], BACKWARD)
#undef FORWARD
#undef BACKWARD
}

UNROLLED void NAME(copy)(double *restrict to, const double *restrict from, int64_t count)
{
    const int64_t lanes = sizeof(CELL) / sizeof(double);
    for (int v = 0; v < CELLS; v++) {
        const int64_t at = MIN(v * lanes, count - lanes);
        if (count >= lanes) *(CELL *)(to + at) = *(const CELL *)(from + at);
    }
    for (int k = 0; k < count && count < lanes; k++) to[k] = from[k];
}

/* Solves for `count` columns of b into those of x, which may be b; both have rows of `stride`.
   `steps` is a string of solves to do in turn: 'N' with A, 'T' with its transpose. `work` has
   room for CELLS cells to a row.

   With a border, a solve has two halves, and between them `work` holds the cells of all columns.
   "F" reads b, and puts in `border` what the other rows add to its right-hand side. "B" takes the
   solution on the border from there, and writes the other rows of x. */
void NAME(solve)(const Panels *s, const ENTRY *lower, const ENTRY *upper, const ENTRY *pivots,
                 const char *steps, const double *b, double *x, int64_t stride, int64_t count,
                 double *border, CELL *work)
{
    const int64_t n = s->first[s->n_eliminated], all = s->first[s->n_panels];
    const int64_t lanes = sizeof(CELL) / sizeof(double);
    const int reads = *steps != 'B', writes = *steps != 'F';
    for (int64_t start = 0, size; start < count; start += size) {
        const int64_t left = (count - start + lanes - 1) / lanes, passes = (left + CELLS - 1) / CELLS;
        const int cells = (left + passes - 1) / passes;
        size = MIN(cells * lanes, count - start);
        for (int64_t i = 0; i < n && reads; i++) {
            const double *ahead = b + s->order[MIN(i + 12, n - 1)] * stride + start;
            for (int k = 0; k < size + 7; k += 8) __builtin_prefetch(ahead + k);
            work[(i + 1) * cells - 1] = (CELL){0};
            NAME(copy)((double *)(work + i * cells), b + s->order[i] * stride + start, size);
        }
        memset(work + n * cells, 0, (all - n) * cells * sizeof(CELL));
        for (int64_t i = n; i < all && !reads; i++)
            NAME(copy)((double *)(work + i * cells), border + (i - n) * count + start, size);
        for (const char *step = steps; *step; step++) {
            const ENTRY *l = *step == 'T' ? upper : lower, *u = *step == 'T' ? lower : upper;
#define SWEEPS(c) NAME(sweeps)(MIN(c, CELLS), s, reads ? l : NULL, writes ? u : NULL, pivots, work)
            FOR_WIDTH(cells, SWEEPS)
#undef SWEEPS
        }
        for (int64_t i = n; i < all && !writes; i++)
            NAME(copy)(border + (i - n) * count + start, (double *)(work + i * cells), size);
        for (int64_t i = 0; i < n && writes; i++) {
            const double *ahead = x + s->order[MIN(i + 12, n - 1)] * stride + start;
            for (int k = 0; k < size + 7; k += 8) __builtin_prefetch(ahead + k, 1);
            NAME(copy)(x + s->order[i] * stride + start, (double *)(work + i * cells), size);
        }
        if (!reads || !writes) work += all * cells;
    }
}

#undef NAME
#undef ENTRY
#undef CELL
#undef CELLS
