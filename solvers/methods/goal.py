"""LSPG(FᵀF), which minimises the error of the outputs (the paper, section 3)."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, lsqr

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import evaluate
from slspg.solvers.chaos.polynomials.basis import Basis
from slspg.solvers.errors import AccuracyWarning, ConvergenceError
from slspg.solvers.methods.pseudospectral import Pseudospectral
from slspg.solvers.model.system import FieldTerm
from slspg.solvers.runtime.checkpoint import digest_of_rows

if TYPE_CHECKING:
    from slspg.solvers.points.reference import Reference

# A direction that the outputs see less than this is round-off, and keeps its projected value.
_RANK_TOLERANCE = 1e-10
# Beyond so many operations, which take about ten seconds, LSQR replaces a dense solve.
_MOST_DENSE_WORK = 2e11


class Goal(Pseudospectral):
    """M = F·A⁻¹, so T₁ = E[ψψᵀ ⊗ FᵀF] and T₂ = E[ψ ⊗ FᵀFu].

    With F(ξ) = Σ φ_k(ξ)·F_k, let the r orthonormal columns of Q span the rows of all the F_k. Only
    QᵀU is determined, by a small least-squares problem. The rest of U is that of the
    pseudo-spectral solution for the minimiser "nearest", and zero for "minimum-norm".
    """

    label = "LSPG(FᵀF)"
    measure = "eta_Q"
    needs_outputs = True

    @property
    def gives_solution(self) -> bool:
        return self.problem.settings.minimiser == "nearest"

    @property
    def _by_adjoints(self) -> bool:
        """The nearest minimiser needs u itself, and otherwise the fewer solves win."""
        problem, system = self.problem, self.problem.system
        rank, n_loads = (
            problem.row_space().vectors.shape[1],
            len(system.load) + len(system.prescribed),
        )
        is_fewer = 0 < rank <= n_loads and problem.plan.reference.name != "sampled"
        return is_fewer and not self.gives_solution

    def reference(self) -> Reference:
        return self.problem.reference(by_adjoints=self._by_adjoints)

    def fit(self, solution: Reference, basis: Basis) -> Array:
        problem, system = self.problem, self.problem.system
        if system.time:
            # The outputs are fitted in the basis at each step, which the projection does best.
            return solution.project(basis)
        space, factors = problem.row_space(), problem.output_terms()[0]
        if problem.fits_outputs and any(isinstance(term, FieldTerm) for term in system.outputs):
            warnings.warn(
                "'goal' weights the error by F with its fields near the medians of the variables, "
                "so it minimises eta_Q only roughly",
                AccuracyWarning,
                stacklevel=2,
            )
        if self.gives_solution:
            coefficients = solution.project(basis)
        else:
            coefficients = np.zeros((system.n_local, len(basis)))
        if space.vectors.shape[1]:
            # Adjoint solves give Qᵀu at once, on rank 0.
            coordinates = system.comm.bcast if self._by_adjoints else space.coordinates
            name = digest_of_rows(system.comm, space.vectors)
            coupling, targets = solution.in_span(coordinates, name, factors, basis)
            defects = targets - space.coordinates(coefficients) @ coupling
            coefficients += space.vectors @ _least_correction(space.output_rows, coupling, defects)
        return coefficients

    def squared_norms(self, columns: Array) -> Array:
        """Return Σ_k E[φ_k²]·‖F_k·v‖², which leaves out the products of different terms."""
        problem = self.problem
        space, factors = problem.row_space(), problem.output_terms()[0]
        mean_squares = np.square(evaluate(factors, problem.system.variables.sample(256))).mean(0)
        outputs = space.output_rows @ space.coordinates(columns)
        return np.asarray(mean_squares @ np.square(outputs).sum(axis=1))


def _least_correction(output_rows: Array, coupling: Array, defects: Array) -> Array:
    """Return the smallest Y that minimises ‖Σ_k output_rows[k]·(Y·coupling[k] − defects[k])‖.

    The shapes are (K, n_o, r), (K, n_ψ, n) and (K, r, n), for a span of n functions. Y is r × n_ψ.
    """
    if len(output_rows) == 1:
        # The single F_k has full column rank, so the outputs decouple.
        return np.asarray(linalg.lstsq(coupling[0].T, defects[0].T, cond=1e-14)[0].T)
    shape = output_rows.shape[2], coupling.shape[1]
    target = np.einsum("kor,krn->on", output_rows, defects)
    if target.size * np.prod(shape) * min(target.size, np.prod(shape)) <= _MOST_DENSE_WORK:
        matrix = np.einsum("kor,kin->onri", output_rows, coupling, optimize=True).reshape(
            target.size, -1
        )
        return np.asarray(
            linalg.lstsq(matrix, target.ravel(), cond=_RANK_TOLERANCE)[0].reshape(shape)
        )
    operator = LinearOperator(
        (target.size, np.prod(shape)),
        matvec=lambda y: (output_rows @ y.reshape(shape) @ coupling).sum(axis=0).ravel(),
        rmatvec=lambda r: (
            (output_rows.mT @ r.reshape(target.shape) @ coupling.mT).sum(axis=0).ravel()
        ),
    )
    solution, stop, steps = lsqr(
        operator, target.ravel(), atol=1e-11, btol=1e-11, conlim=0, iter_lim=50_000
    )[:3]
    if stop > 5:
        raise ConvergenceError(f"the normal equations of 'goal' did not converge in {steps} steps")
    return np.asarray(solution.reshape(shape))
