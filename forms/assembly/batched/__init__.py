"""Nonlinear integrals, assembled for many samples at once."""
