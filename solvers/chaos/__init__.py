"""Probability: the laws of ξ, the polynomial chaos basis ψ(ξ), and expectations E[·].

The solution is sought as ũ(ξ) = Σ_i ū_i·ψ_i(ξ), with E[ψ_i·ψ_j] = δ_ij (Lee, Carlberg and Elman,
section 2.1). For A(ξ) = Σ_l θ_l(ξ)·A_l, the methods need only scalar expectations, such as
E[θ_l·ψ_i·ψ_j]. This package takes them, with NumPy and SciPy alone.

Each variable has three coordinates:

- its *value* ξ, as the user states it;
- its *standard coordinate* t, without the law's location and scale. Polynomials and formulas are
  in t, and a *point* is a row of the t of all n_ξ variables;
- its *score* z = Φ⁻¹(P(t)), where P and Φ are the distribution functions of t and of the standard
  normal law. So z is standard normal whatever the law, and adaptive quadrature runs over it.

Laws and the basis:

- `laws`: a `Law` (from `base`) for each variable, and the `Variables`. `densities` and
  `quantile_table` serve the laws that come from SciPy, and `tabulated` those that have no name.
- `data`, `truncation`: measured or discrete values, and any law between two ends.
- `copula`: correlated variables, whose standard coordinates are independent normal ones.
- `polynomials`: orthonormal polynomials π_k in one variable, and their Gauss rules.
- `basis`: sets of multi-indices, and the products ψ_i of the π_k that they name.

Functions of ξ:

- `formula`: they are trees, and `structure` reads degrees, exponents and kinks from a tree.
- `separation`: a formula as a sum of products, where a `probe` shows that no digits are lost.
- `projection`: a formula's chaos expansion, mostly from the sparse grids of `leja`.

Expectations:

- `adaptive`: quadrature in one variable. `rules` builds on it rules for E[f·ψ_i·ψ_j] in a few.
- `moments`: the expectations that the solvers ask for, and their form on a quadrature rule.
- `products`: the same in any number of variables, from the one-dimensional `tables`.
- `exponential_moments`: E[exp(g·t)·π_i·π_j] as a function of g, for fields such as lognormal ones.
- `room`: the refusal of tables that would not fit in memory.
"""
