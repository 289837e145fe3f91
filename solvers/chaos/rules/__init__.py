"""Quadrature and sampling rules for E[·]."""
