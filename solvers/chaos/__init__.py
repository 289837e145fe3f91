"""Probability: the laws of ξ, the polynomial chaos basis ψ(ξ), and expectations E[·].

The solution is sought as ũ(ξ) = Σ_i ū_i·ψ_i(ξ), with E[ψ_i·ψ_j] = δ_ij (Lee, Carlberg and Elman,
section 2.1). For A(ξ) = Σ_l θ_l(ξ)·A_l, the methods need only scalar expectations, such as
E[θ_l·ψ_i·ψ_j]. This package computes them, with NumPy and SciPy alone.

Each variable has three coordinates:

- its *value* ξ, as the user states it;
- its *standard coordinate* t, without the law's location and scale. Polynomials and formulas are in
  t. A *sample* is a row of the t of all n_ξ variables, and `points` are arrays of such rows;
- its *standard normal coordinate* z = Φ⁻¹(P(t)), where P and Φ are the distribution functions of t
  and of the standard normal law. Adaptive quadrature integrates over z, whatever the law.

The parts of the package are:

    laws         a `Law` for each variable, and their joint law, the `Variables`
    formulas     functions of ξ and x as expression trees, which can be analysed and separated
    rules        quadrature rules, sparse grids and weighted samples for E[·]
    polynomials  the `Basis`, expectations against it, and expansions of functions in it
    room         the refusal of tables that would not fit in memory
"""
