"""Writes A(ξ) as Σ θ_l(ξ)·A_l, and b and F likewise, so that expectations are scalar integrals.

A term that the user wrote as a product is in that form already. A coefficient c(x, ξ) that is not
is first separated, by `interpolation` at a few places x or by its `chaos_series`. `separated`
assembles the terms, and `separator` keeps one such form for each way. `coefficients` looks at c at
single places, to learn how it grows with ξ.
"""
