"""Nonlinear integrals, assembled for many samples at once.

nonlinear  the entry point: N(u; ξ) and its Jacobian, batched where the form allows
integrand  one integral, evaluated on an array of cells × quadrature points × samples
measures   the quadrature points and weights of an integral over cells or boundary facets
tables     the basis functions and their derivatives at those points
scatter    the sum of the cells' contributions into a distributed vector or matrix
"""
