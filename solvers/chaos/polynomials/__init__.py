"""The polynomial chaos basis ψ, expectations against it, and expansions in it.

recurrences          orthonormal polynomials π_k in one variable, and their Gauss rules
basis                sets of multi-indices, and the products ψ_i of the π_k that they name
moments              the interface for E[θ·ψ·ψᵀ] and its like, and their form on a rule
tables               the one-dimensional expectations E[f·π_i·π_k]
products             `Moments` in any number of variables, from those tables
exponential_moments  E[exp(g·t)·π_i·π_j] as a function of g, as lognormal fields need
projection           the expansion of a formula, mostly from a sparse grid
fitting              the expansion of a costly function, by least squares at samples
sobol                variances and Sobol indices, from the coefficients of an expansion
"""
