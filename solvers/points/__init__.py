"""The exact solution u(ξ), from independent solves, for the methods with A⁻¹ in M and for errors.

`points` solves at points. `base` has the interface for expectations of u, which are taken by
`quadrature` for a few variables (over a `chebyshev` interpolant for one), on a `sparse` grid,
or by regression at the points of a `sampled` rule.
"""
