"""Quadrature and sampling rules for E[·].

adaptive  `Rule`, and adaptive quadrature in one variable
tensor    rules for E[f·ψ_i·ψ_j] in a few variables, refined axis by axis
samples   weighted samples for least squares on a basis, in any number of variables
leja      dimension-adaptive sparse-grid interpolation
"""
