"""Probability: laws, orthonormal polynomials, index sets, quadrature and moments."""
