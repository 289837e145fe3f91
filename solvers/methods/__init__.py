"""The first choice: which error is minimised. Each method is a weighting M in the one problem

    minimise E‖M(b − Aũ)‖² over ũ = Uψ    (the paper, section 3 and Table 1).

`base` has the interface, with the traits that the rest of the code asks about, and each method has
a module. A method does no assembly or algebra itself: it asks the `problem`, which has a plan for
each. So these modules load without MPI or PETSc, and a parameter file can be checked against them.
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
