"""The errors of the outputs' means and stds, by the dual-weighted residual (Becker and Rannacher).

To first order, each of them is a linear function J(e) = Σ_α ℓ_αᵀ·e_α of the error e = u − ũ:

    mean:  J(e) = E[Fe]        std:  J(e) = E[(q − μ)·Fe] / σ

Let z̃ solve the Galerkin equations of Aᵀ in the basis, with the load ℓ. For the residual r = A·e,

    J(e) = E[z̃ᵀr] + Σ_α (ℓ − Aᵀz̃)_αᵀ·e_α,

where the sum is over the margin, since the dual residual vanishes on the basis. The std also
lacks Var[Fe] / 2σ. Each term of the sum says how much its mode matters to the output.
"""

import math
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np

from slspg.solvers.algebra.base import CoupledSolver
from slspg.solvers.arrays import Array
from slspg.solvers.chaos.polynomials.basis import Basis, Margin
from slspg.solvers.chaos.rules.samples import SampledRules
from slspg.solvers.equations.base import Monitor
from slspg.solvers.errors import AccuracyWarning, ConvergenceError
from slspg.solvers.estimates.by_solves import sampled_output_errors
from slspg.solvers.estimates.check import is_analytic_term
from slspg.solvers.estimates.variation import noise_of
from slspg.solvers.linalg.dense import dense
from slspg.solvers.linalg.norms import relative
from slspg.solvers.methods.base import Method
from slspg.solvers.methods.expansions import expansion_of, storable
from slspg.solvers.methods.kept_solves import kept_solve
from slspg.solvers.methods.output_sizes import output_squares
from slspg.solvers.methods.problem import Problem
from slspg.solvers.methods.solution import Solution
from slspg.solvers.model.model import Model
from slspg.solvers.surrogate.expansion import Expansion
from slspg.solvers.surrogate.outputs import Outputs

# The modes of the error are estimated with the mean of A, and only near the basis.
_SAFETY = 2.0
# An output whose std is under this fraction of its mean is taken not to vary.
_LEAST_VARIATION = 1e-10


def floors_of(problem: Problem, expansion: Expansion) -> Array:
    """Return what is added to each output's std, since its error cannot fall below round-off."""
    assert expansion.outputs is not None
    noise = noise_of(problem, expansion)[1] + _LEAST_VARIATION * np.abs(expansion.outputs.mean)
    return np.asarray(noise / (problem.tolerance or 1.0))


def _is_smooth(model: Model) -> bool:
    """Whether the modes of the error fall steadily, so that those near the basis tell of all."""
    is_discrete = any(law.atoms for law in model.variables.laws)
    return not is_discrete and all(map(is_analytic_term, model.system.all_terms))


def _mixtures(count: int) -> Array:
    """Return one or two combinations of the outputs, whose squared errors add up to all of theirs.

    For over two outputs that holds on average, over random angles.
    """
    angles = np.pi * np.append([0.0, 0.5], np.random.default_rng(0).random(count))[:count]
    return np.array([np.cos(angles), np.sin(angles)])[: min(count, 2)]


def _loads(problem: Problem, outputs: Outputs, modes: Basis, scales: Array) -> Iterator[Array]:
    """Yield ℓ on the modes, for each mixture of the outputs' means, then for each of their stds.

    `scales` are the outputs' 1/σ, so that each J(e) is relative to the std.
    """
    model, (factors, matrices) = problem.model, problem.output_terms()
    moments, of_means, of_stds = model.moments(), [], []
    for phi in (storable(model, factor) for factor in factors):
        of_means.append(np.outer(scales, moments.project([phi], modes)))
        coupling = moments.galerkin([f * phi for f in outputs.factors], outputs.basis, modes)
        with_output = scales[:, None] * (np.hstack(list(outputs.coefficients)) @ coupling)
        of_stds.append(scales[:, None] * (with_output - outputs.mean[:, None] * of_means[-1]))
    for by_term in (of_means, of_stds):
        for mixture in _mixtures(len(scales)):
            pairs = zip(matrices, by_term, strict=True)
            yield np.asarray(sum(dense(f.T @ (mixture[:, None] * weights)) for f, weights in pairs))


def _dual(solver: CoupledSolver, load: Array, start: Array | None, monitor: Monitor) -> Solution:
    """A field of the dual can be all round-off, which no test against its std would pass."""
    try:
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            return Solution(solver.solve(load, start, monitor)[0])
    except ConvergenceError:
        if (guess := solver.guess(load, monitor)) is None:
            raise
        return Solution(guess)


class DualEstimates:
    """The errors of the outputs' moments. The dual solutions of one pass start those of the next.

    It `has_solved` once deterministic solves have given an estimate.
    """

    def __init__(self) -> None:
        self._duals: dict[int, tuple[Basis, Array]] = {}
        self._model: Model | None = None
        self.has_solved = False

    def _parts(
        self,
        method: Method,
        basis: Basis,
        coefficients: Array,
        modes: Basis,
        errors: Array,
        loads: Iterator[Array],
    ) -> Iterator[Array]:
        """Yield each J(e), in a part for each of the modes."""
        problem, inside = method.problem, slice(len(basis))
        if not method.is_coupled or problem.system.nonlinear:
            # Solves at points give e itself, and a nonlinear problem has only its estimate.
            yield from (problem.column_products(load, errors) for load in loads)
            return
        adjoint, margin = problem.adjoint(), Basis(basis.variables, modes.indices[len(basis) :])
        residual = problem.expectations().residual_modes(coefficients, basis, basis)
        rtol = min(0.05 * math.sqrt(problem.tolerance or 1.0), 1e-2)
        with adjoint.solver(adjoint.expectations().galerkin_equations(basis), rtol) as solver:
            for number, load in enumerate(loads):
                earlier, start = self._duals.get(number, (basis, None))
                start = None if start is None else basis.adopt(start, earlier)
                solve = partial(_dual, solver, np.ascontiguousarray(load[:, inside]))
                checkpoint, name = problem.model.checkpoint, f"dual {number}"
                dual = kept_solve(checkpoint, name, basis, start, solve).coefficients
                self._duals[number] = basis, dual
                left = load[:, len(basis) :] - adjoint.expectations().product_modes(
                    dual, basis, margin
                )
                yield np.append(
                    problem.column_products(dual, residual),
                    problem.column_products(left, errors[:, len(basis) :]),
                )

    def __call__(self, method: Method, coefficients: Array, margin: Margin) -> tuple[float, Array]:
        """Return the largest error of a mean or a std, over that std, and the margin's parts."""
        basis = method.problem.resolution.basis
        problem, modes, n = method.problem, basis.followed_by(margin), len(basis)
        if problem.model is not self._model:
            self._model, self._duals = problem.model, {}
        expansion = expansion_of(problem, coefficients)
        outputs = expansion.outputs
        assert outputs is not None
        floors = floors_of(problem, expansion)
        is_sampled = problem.plan.reference.name == "sampled"
        is_sampled &= isinstance(problem.resolution.rules, SampledRules)
        if problem.fits_outputs or is_sampled:
            self.has_solved = True
            return sampled_output_errors(method, basis, coefficients, margin, outputs, floors)
        errors = method.error_modes(coefficients, basis, modes)
        squares = output_squares(problem, errors)[:, n:]
        sizes = np.sqrt(np.square(outputs.std) + squares @ margin.weights) + floors
        scales = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)

        loads = _loads(problem, outputs, modes, scales)
        parts = np.array(list(self._parts(method, basis, coefficients, modes, errors, loads)))
        # Parts of either sign could cancel by chance, so the margin's count by their sizes.
        parts = parts.reshape(2, -1, len(modes))
        within = np.linalg.norm(parts[:, :, :n].sum(axis=2), axis=1)
        of_mean, of_std = np.linalg.norm(parts[:, :, n:], axis=1)
        missing = squares * np.square(scales)[:, None]
        missing = missing[(missing @ margin.weights).argmax()]
        beyond = _SAFETY * np.array([of_mean, of_std + missing / 2])
        estimates, indicators = within + beyond @ margin.weights, beyond.sum(axis=0)

        # What lies within the basis falls only with the method's own error.
        if within.max() > 0.1 * estimates.max():
            own = method.estimate(coefficients, basis, margin)[1]
            indicators += within.max() * relative(own, own @ margin.weights)
        estimate = float(estimates.max())
        if estimate <= (problem.tolerance or 0.0) and not _is_smooth(problem.model):
            # A kink or a rare combination of values may lie beyond the margin.
            self.has_solved = True
            seen = sampled_output_errors(method, basis, coefficients, margin, outputs, floors)
            return seen if seen[0] > estimate else (estimate, indicators)
        return estimate, indicators
