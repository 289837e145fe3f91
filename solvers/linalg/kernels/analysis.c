/* The structure of a Cholesky factor, for a symmetric pattern that is already ordered. */
#include <stdint.h>

/* The elimination tree, and each column's count of entries below the diagonal. Returns their
   sum, or stops early once it exceeds `most`. */
int64_t count_columns(int64_t n, const int32_t *pointers, const int32_t *columns, int64_t most,
                      int32_t *parent, int32_t *counts, int32_t *seen)
{
    int64_t total = 0;
    for (int32_t i = 0; i < n && total <= most; i++) {
        parent[i] = -1, counts[i] = 0, seen[i] = i;
        for (int32_t p = pointers[i]; p < pointers[i + 1]; p++)
            for (int32_t j = columns[p]; j < i && seen[j] != i; j = parent[j]) {
                if (parent[j] < 0) parent[j] = i;
                counts[j]++, total++, seen[j] = i;
            }
    }
    return total;
}

/* Lists the rows of each panel, its own first, from `next[panel]` on. */
void list_rows(int64_t n, const int32_t *pointers, const int32_t *columns, const int32_t *panel_of,
               const int32_t *parent_panel, int64_t *next, int32_t *rows, int32_t *seen)
{
    for (int32_t i = 0; i < n; i++) {
        rows[next[panel_of[i]]++] = i, seen[panel_of[i]] = i;
        for (int32_t p = pointers[i]; p < pointers[i + 1]; p++)
            for (int32_t k = panel_of[columns[p]]; columns[p] < i && seen[k] != i; k = parent_panel[k])
                rows[next[k]++] = i, seen[k] = i;
    }
}
