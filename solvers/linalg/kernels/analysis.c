/* The structure of the Cholesky factor L of a symmetric n x n pattern that is already ordered.

   The pattern is in CSR form. In the elimination tree, the parent of column j is the first row
   below the diagonal in which L has an entry. Row i of L then has an entry in every column on the
   paths up the tree from each j < i with A[i, j] != 0. Both functions walk those paths, and mark
   what row i has passed with seen[.] = i. */
#include <stdint.h>

/* Fills in the tree, with -1 for a root, and each column's count of entries below the diagonal.
   Returns their sum, or stops early once it exceeds `most`. The three arrays have length n. */
int64_t count_columns(int64_t n, const int32_t *pointers, const int32_t *columns, int64_t most,
                      int32_t *parent, int32_t *counts, int32_t *seen)
{
    int64_t total = 0;
    for (int32_t row = 0; row < n && total <= most; row++) {
        parent[row] = -1;
        counts[row] = 0;
        seen[row] = row;
        for (int32_t entry = pointers[row]; entry < pointers[row + 1]; entry++) {
            int32_t column = columns[entry];
            while (column < row && seen[column] != row) {
                if (parent[column] < 0) {
                    parent[column] = row;
                }
                counts[column]++;
                total++;
                seen[column] = row;
                column = parent[column];
            }
        }
    }
    return total;
}

/* Lists the rows of each panel, its own first, in `rows` from next[panel] on. `panel_of` has
   length n. `parent_panel`, `next` and `seen` have an item for each panel. */
void list_rows(int64_t n, const int32_t *pointers, const int32_t *columns, const int32_t *panel_of,
               const int32_t *parent_panel, int64_t *next, int32_t *rows, int32_t *seen)
{
    for (int32_t row = 0; row < n; row++) {
        const int32_t own_panel = panel_of[row];
        rows[next[own_panel]++] = row;
        seen[own_panel] = row;
        for (int32_t entry = pointers[row]; entry < pointers[row + 1]; entry++) {
            if (columns[entry] >= row) {
                continue;
            }
            int32_t panel = panel_of[columns[entry]];
            while (seen[panel] != row) {
                rows[next[panel]++] = row;
                seen[panel] = row;
                panel = parent_panel[panel];
            }
        }
    }
}
