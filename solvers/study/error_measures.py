"""What is reported of a solution: its expansion with outputs, its errors, and its figures."""

from contextlib import suppress
from typing import Any

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.adaptive import NotIntegrableError
from slspg.solvers.chaos.basis import Basis
from slspg.solvers.chaos.formula import Formula
from slspg.solvers.chaos.projection import chaos_formula
from slspg.solvers.expansion import Expansion, Outputs
from slspg.solvers.methods.base import Galerkin, Residual, Weighted
from slspg.solvers.methods.problem import SpectralProblem
from slspg.solvers.reference.base import Errors
from slspg.solvers.runtime import parallel

_ORDER = ("eta_A", "eta_r", "eta_e", "eta_Q", "eta_M")


def _storable(problem: SpectralProblem, factor: Formula) -> Formula:
    """A Python function cannot be stored, so its chaos expansion stands in."""
    if all(node.op != "opaque" for node in factor.subtrees()):
        return factor
    workspace = problem.workspace
    return workspace.kept(
        factor, "expectations", lambda: chaos_formula(workspace.variables, factor)
    )


def expansion_of(problem: SpectralProblem, basis: Basis, coefficients: Array) -> Expansion:
    system, separated = problem.system, problem.separated()
    prescribed, outputs = separated.prescribed(), None
    values = prescribed.columns @ problem.products().project(prescribed.factors, basis)
    if system.outputs:
        factors, matrices, offsets = separated.outputs()
        terms = list(parallel.total(system.comm, np.array([f @ coefficients for f in matrices])))
        terms += [np.outer(share, np.eye(1, len(basis))) for _, share in offsets]
        merged: dict[Formula, Array] = {}
        for factor, term in zip([*factors, *(factor for factor, _ in offsets)], terms, strict=True):
            merged[factor] = merged.get(factor, 0) + term
        outputs = Outputs(
            basis, [_storable(problem, f) for f in merged], np.array(list(merged.values()))
        )
    return Expansion(basis, coefficients, values, outputs, system.space)


def errors_of(
    problem: SpectralProblem, method: str, basis: Basis, coefficients: Array
) -> tuple[Errors, Errors]:
    """The errors that the settings ask for, and the standard errors of the sampled ones."""
    wanted = problem.settings.errors
    found: dict[str, float | None] = {}
    spreads: Errors = {}
    if wanted != "none":
        with suppress(NotIntegrableError):
            found["eta_r"] = Residual(problem).error(coefficients, basis)
    if wanted != "none" and (method == "weighted" or problem.settings.weighting is not None):
        found["eta_M"] = Weighted(problem).error(coefficients, basis)
    if wanted == "all":
        errors, spreads = problem.reference().errors(coefficients, basis, problem.is_definite())
        found |= errors
    return {name: value for name in _ORDER if (value := found.get(name)) is not None}, spreads


def figures_of(problem: SpectralProblem, expansion: Expansion) -> dict[str, Any]:
    comm = problem.workspace.comm
    mean, variance = expansion.mean_and_variance()
    energy = Galerkin(problem).energy(expansion.coefficients, expansion.basis)
    return {
        "n_x": problem.system.n_x,
        "mean_l2": float(np.sqrt(parallel.total(comm, mean @ mean))),
        "variance_sum": float(parallel.total(comm, variance.sum())),
        "mean_max": float(parallel.largest(comm, mean.max(initial=-np.inf))),
        "variance_max": float(parallel.largest(comm, variance.max(initial=0.0))),
        "energy": float(np.sqrt(energy)) if energy >= 0 else None,
    }
