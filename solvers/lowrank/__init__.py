"""Solutions of low rank: U = Q·Y, where Q has r orthonormal columns and r is far below n_ψ.

The `unknowns` of a run are all of U, or else Y. A `subspace` holds Q, and any method solves for Y
on the problem projected on it. There are two ways to find Q:

- `separated`, for a linear steady problem that is a sum of compact `terms`. `enrichment` grows Q
  until its `sketches` of the residual find little error outside it, after MultiRB by Powell,
  Silvester and Simoncini. The `projection` keeps the residual's true norm, by its `triangle`.
- `snapshots`, for any other problem: Q grows until it holds fresh deterministic solves.
"""
