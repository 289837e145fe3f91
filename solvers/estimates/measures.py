"""The error measures η, and what else is reported of a solution.

With e = u − ũ, each is squared and relative. All but η_M are the paper's (section 5):

    η_A = E[eᵀAe] / E[uᵀAu]       η_r = E‖b − Aũ‖² / E‖b‖²      η_e = E‖e‖² / E‖u‖²
    η_Q = E‖Fe‖² / E‖Fu‖²         η_M = E‖M(b − Aũ)‖² / E‖Mb‖²

η_r and η_M need only expectations of A and b. The others need u itself: see `error_squares`.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.room import NoRoomError
from slspg.solvers.chaos.rules.adaptive import NotIntegrableError
from slspg.solvers.errors import ConvergenceError
from slspg.solvers.lowrank.unknowns import Unknowns
from slspg.solvers.points.reference import Errors, relative_errors
from slspg.solvers.runtime import parallel
from slspg.solvers.surrogate.expansion import Expansion

_ORDER = ("eta_A", "eta_r", "eta_e", "eta_Q", "eta_M")


def errors_of(
    unknowns: Unknowns, coefficients: Array, expansion: Expansion
) -> tuple[Errors, Errors]:
    """Return the errors that the settings ask for, and the standard errors of the sampled ones."""
    problem, sums = unknowns.whole.problem, {}
    if problem.settings.errors == "none":
        return {}, {}
    if not problem.system.time:
        # A solution stands without η_r, which may be infinite or far costlier than the solve.
        with suppress(NotIntegrableError, NoRoomError, ConvergenceError):
            sums["eta_r"] = unknowns.residual_squares(coefficients, weighted=False)
        if unknowns.whole.needs_weighting or problem.settings.weighting is not None:
            sums["eta_M"] = unknowns.residual_squares(coefficients, weighted=True)
    errors, standard_errors = relative_errors(sums)
    if problem.settings.errors == "all":
        more = problem.reference().errors(expansion.at_samples, definite=problem.is_definite())
        errors, standard_errors = errors | more[0], standard_errors | more[1]
    return {name: errors[name] for name in _ORDER if name in errors}, standard_errors


def figures_of(unknowns: Unknowns, coefficients: Array, expansion: Expansion) -> dict[str, Any]:
    """Return the summary's figures of E[ũ] and Var[ũ], and the energy √E[ũᵀAũ]."""
    system, (mean, variance) = unknowns.whole.problem.system, expansion.mean_and_variance()
    comm, energy = system.comm, unknowns.energy(coefficients)
    return {
        "n_x": system.n_x,
        "mean_l2": float(np.sqrt(parallel.total(comm, mean @ mean))),
        "variance_sum": float(parallel.total(comm, variance.sum())),
        "mean_max": float(parallel.largest(comm, mean.max(initial=-np.inf))),
        "variance_max": float(parallel.largest(comm, variance.max(initial=0.0))),
        "energy": float(np.sqrt(energy)) if energy >= 0 else None,
    }
