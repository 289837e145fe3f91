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
from slspg.solvers.chaos.adaptive import NotIntegrableError
from slspg.solvers.chaos.basis import Basis
from slspg.solvers.chaos.formula import ONE, Formula
from slspg.solvers.chaos.products import ProductMoments
from slspg.solvers.chaos.projection import chaos_formula
from slspg.solvers.expansion import Expansion, Outputs
from slspg.solvers.methods.base import Method
from slspg.solvers.methods.problem import SpectralProblem
from slspg.solvers.reference.base import Errors, relative_errors
from slspg.solvers.runtime import parallel
from slspg.solvers.sampling.sampler import Sampler
from slspg.solvers.workspace import Workspace

_ORDER = ("eta_A", "eta_r", "eta_e", "eta_Q", "eta_M")


def errors_of(method: Method, basis: Basis, coefficients: Array) -> tuple[Errors, Errors]:
    """The errors that the settings ask for, and the standard errors of the sampled ones."""
    problem, settings = method.problem, method.problem.settings
    if settings.errors == "none":
        return {}, {}
    sums = {}
    with suppress(NotIntegrableError):
        sums["eta_r"] = problem.expectations().residual_squares(coefficients, basis)
    if method.needs_weighting or settings.weighting is not None:
        sums["eta_M"] = problem.weighted_expectations().residual_squares(coefficients, basis)
    errors, standard_errors = relative_errors(sums)
    if settings.errors == "all":
        more = problem.reference().errors(coefficients, basis, definite=problem.is_definite())
        errors, standard_errors = errors | more[0], standard_errors | more[1]
    return {name: errors[name] for name in _ORDER if name in errors}, standard_errors


def _storable(workspace: Workspace, factor: Formula) -> Formula:
    """A Python function cannot be stored, so its chaos expansion stands in."""
    if all(node.op != "opaque" for node in factor.subtrees()):
        return factor
    variables = workspace.variables
    return workspace.kept(factor, "expectations", lambda: chaos_formula(variables, factor))


def _fitted_expansion(problem: SpectralProblem, basis: Basis, coefficients: Array) -> Expansion:
    """U with the prescribed values and the outputs F·ũ, both by least squares at points."""
    system, rules, sampler = problem.system, problem.route.points, Sampler.of(problem.workspace)
    moments = []
    for part in rules.fitting.parts(sampler.width):
        psi, values = basis(part.points), sampler.prescribed(part.points)
        if system.outputs:
            values = np.vstack([values, sampler.outputs(part.points, coefficients @ psi.T, values)])
        moments.append(values * part.weights @ psi)
    prescribed, fitted = np.split(rules.fit(np.sum(moments, axis=0)), [system.n_prescribed])
    outputs = Outputs(basis, [ONE], fitted[None]) if system.outputs else None
    return Expansion(basis, coefficients, prescribed, outputs, system.space)


def expansion_of(problem: SpectralProblem, basis: Basis, coefficients: Array) -> Expansion:
    """U with the projection of the prescribed values, and the outputs Σ φ_k·(F_k·U)·ψ."""
    if problem.fits_outputs:
        return _fitted_expansion(problem, basis, coefficients)
    system, workspace, separated = problem.system, problem.workspace, problem.separator.separated()
    moments = workspace.kept(
        ProductMoments, "expectations", lambda: ProductMoments(system.variables)
    )
    prescribed = separated.prescribed()
    prescribed_modes = prescribed.columns @ moments.project(prescribed.factors, basis)
    if not system.outputs:
        return Expansion(basis, coefficients, prescribed_modes, None, system.space)

    factors, matrices, offsets = separated.outputs()
    products = parallel.total(system.comm, np.array([f @ coefficients for f in matrices]))
    terms = list(zip(factors, products, strict=True))
    terms += [(factor, np.outer(share, np.eye(1, len(basis)))) for factor, share in offsets]
    by_factor: dict[Formula, Array] = {}
    for factor, term in terms:
        by_factor[factor] = by_factor.get(factor, 0) + term
    stored_factors = [_storable(workspace, factor) for factor in by_factor]
    outputs = Outputs(basis, stored_factors, np.array(list(by_factor.values())))
    return Expansion(basis, coefficients, prescribed_modes, outputs, system.space)


def figures_of(problem: SpectralProblem, expansion: Expansion) -> dict[str, Any]:
    """The summary's figures of E[ũ] and Var[ũ], and the energy √E[ũᵀAũ]."""
    comm = problem.workspace.comm
    mean, variance = expansion.mean_and_variance()
    energy = problem.energy(expansion.coefficients, expansion.basis)
    return {
        "n_x": problem.system.n_x,
        "mean_l2": float(np.sqrt(parallel.total(comm, mean @ mean))),
        "variance_sum": float(parallel.total(comm, variance.sum())),
        "mean_max": float(parallel.largest(comm, mean.max(initial=-np.inf))),
        "variance_max": float(parallel.largest(comm, variance.max(initial=0.0))),
        "energy": float(np.sqrt(energy)) if energy >= 0 else None,
    }
