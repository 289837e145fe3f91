"""Random fields as truncated Karhunen–Loève expansions (Lee, Carlberg and Elman, section 5.1).

    g(x, ξ) = σ·Σ_m √λ_m·φ_m(x)·ξ_m,  where  ∫_D C(x − y)·φ_m(y) dy = λ_m·φ_m(x).

C is the correlation function, so C(0) = 1 and all the λ_m add up to the volume of D. The modes φ_m
are orthonormal in L²(D). The paper's diffusivity is exp(μ + g), with one mode.

- `covariance` solves the eigenproblem without a mesh: in closed form for the separable exponential
  kernel on a box, and otherwise by Nyström's method on a regular grid.
- `karhunen_loeve` is the entry point. It picks between the two, and puts the modes on a mesh.
"""
