"""How large the error of a solution is, and where to refine: one `estimate` for each pass.

- `check`: the spot check against deterministic solves, at the `check_samples`.
- `variation`: which fields and outputs vary, and how much of that a basis misses.
- `duals` and `by_solves`: the errors of the outputs' means and standard deviations.
- `in_time`: the errors over a whole history.
- `margins`: the modes just outside a basis, in which its error is looked for.
- `measures`: the paper's error measures η, for the report.
"""
