"""Integrals that hold ξ or the solution, assembled for many samples at once by compiled C kernels.

forms      the entry point: N(u; ξ), its Jacobian and A(ξ), batched where the integrals allow it
integrand  one integral, as coefficients of the basis functions' derivatives, and its kernel
code       the C code of that kernel, with the samples along the lanes of a vector
measures   the quadrature points and weights of an integral over cells or boundary facets
tables     the basis functions and their derivatives at those points
scatter    the sum of the cells' contributions into a distributed vector or matrix
"""
