"""Solutions of low rank: U = Q·Y, where Q has r orthonormal columns and r is far below n_ψ.

A `subspace` holds Q and the system projected on it, by way of the compact `terms`. The `projection`
is an ordinary problem of r unknowns, which any method solves for Y. For least squares it takes the
`triangle` of the residuals. `enrichment` grows Q until its `probes` find little error outside it.
This follows MultiRB, by Powell, Silvester and Simoncini, with a random sketch of the residual.
"""
