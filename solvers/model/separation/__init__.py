"""Writes A(ξ) as Σ θ_l(ξ)·A_l, and b and F likewise, so that expectations are scalar integrals.

A term that the user wrote as a product is in that form already. A coefficient c(x, ξ) that is not
must first be separated, by interpolation or by its chaos expansion.

    coefficients   c at single spatial points, and the range of ξ over which a system matters
    interpolation  c(x, ξ) ≈ Σ c_l(x)·c(x_l, ξ) at some spatial points x_l, for a few variables
    chaos_series   c(x, ξ) ≈ Σ c_α(x)·ψ_α(ξ) in closed form, for a lognormal coefficient
    separated      `Separated`, which assembles the terms of A, b and F
    separator      `Separator`, which keeps one separated form for each of the two ways
"""
