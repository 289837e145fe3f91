"""Scalar functions of ξ, and of x, as expression trees that can be analysed.

formula     the tree, `Formula`, with its arithmetic and its evaluation
structure   polynomial degrees, exponents and kinks, as read from a tree
probe       a few samples at which the magnitudes of formulas are compared
separation  a formula as a sum of products, where a probe shows that no digits are lost
"""
