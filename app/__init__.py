"""Stochastic least-squares Petrov–Galerkin solver for A(ξ)u = b(ξ)."""
