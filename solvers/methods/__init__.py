"""Which error is minimised. Each method is a weighting M in the one problem

    minimise E‖M(b − Aũ)‖² over ũ = Uψ    (the paper, section 3 and Table 1).

`base` has the interface, and each method has a module. A method does no assembly or algebra itself,
so these modules load without MPI or PETSc, and a parameter file can be checked against them.

A method draws on a `problem`, which is a model at a `resolution`. `solve` runs any method on any
model: `coupled` puts its equations under Newton's method or into stages in time, `history` records
the steps, and `kept_solves` lets a later job go on. The `solution` then becomes `expansions`.
"""

from slspg.solvers.methods.base import Method
from slspg.solvers.runtime.registry import Registry

METHODS: Registry[Method] = Registry(
    "solve.methods",
    __name__,
    galerkin="galerkin.Galerkin",
    residual="residual.Residual",
    pseudospectral="pseudospectral.Pseudospectral",
    goal="goal.Goal",
    weighted="weighted.Weighted",
)
