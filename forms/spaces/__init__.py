"""The nodes of a function space, as the solvers and the result files see them."""
