"""A user's own Firedrake forms, with a law for each uncertain `Constant`.

system     the entry point, which makes the parameterized system
statement  the problem in any way that Firedrake states one, checked
rewriting  the replacement of the user's constants by symbols, and of other data by copies
measures   the compiler parameters and `subdomain_data`, written into the integrals
data       helpers for the user's constants and functions
outputs    the user's outputs
time       `Time`, which makes a problem transient
as_stated  the user's own objects, assembled for the deterministic solves of the spot check
"""
