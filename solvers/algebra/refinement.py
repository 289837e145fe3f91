"""Decides from the true residual whether a coupled solve has converged, and refines it if not.

A Krylov method tests one norm of a residual that it updates by a recurrence. That residual can
drift from the true one, and a large mean or a field in large units can meet the test alone.
"""

import warnings
from collections.abc import Callable

import numpy as np

from slspg.solvers.algebra.preconditioners import Preconditioner
from slspg.solvers.arrays import Array
from slspg.solvers.chaos.polynomials.basis import Basis
from slspg.solvers.equations.base import Equations, RightHandSide
from slspg.solvers.errors import AccuracyWarning, ConvergenceError
from slspg.solvers.linalg.norms import EPSILON, FieldNorms, relative, row_squares
from slspg.solvers.linalg.vectors import BlockVectors
from slspg.solvers.runtime import parallel

# Shares of a field's spread: an error passes in silence, then with a warning, and is then refused.
_SILENT = 1e-5
_LOOSEST = 1e-2
_MOST_ROUNDS = 8
# A solve that follows a rule aims at this share of the rule's error, which then grows by 4%.
_OF_THE_RULE = 0.3
# But it never aims at less than this share of the spread.
_FINEST = 1e-8
# Random errors partly cancel over the rows, and those of a sum over many points need not.
_LOAD_ROUND_OFF = 1000 * EPSILON


def ill_conditioned(equations: Equations, finding: str) -> str:
    advice = "Use 'pseudospectral', which solves at each point on its own, or a lower degree"
    if equations.is_least_squares:
        advice = "Least squares squares the condition number: use 'galerkin' or 'pseudospectral'"
    return f"{finding}: its equations are ill-conditioned. {advice}"


def field_units(preconditioner: Preconditioner, load: Array) -> Array | None:
    """A column with the size of each row's field in P⁻¹T₂, or None if there is a single field."""
    expectations = preconditioner.equations.expectations
    norms, guess = expectations.model.norms, np.empty_like(load)
    if len(norms.weights) == 1:
        return None
    preconditioner.apply(load, guess)
    # A field that the mean of A leaves at zero may still be driven by its variation.
    image, second = np.empty_like(load), np.empty_like(load)
    preconditioner.equations.apply(guess, image)
    preconditioner.apply(image, second)
    # One that does vanish gets a unit in which its round-off is as small as the others' errors.
    sizes = np.maximum(norms(guess), norms(second)) + norms(expectations.round_off(guess)) / 1e-12
    sizes = np.where(sizes > 0, sizes, sizes.max())
    return np.asarray((sizes**-2.0 @ norms.weights)[:, None] ** -0.5)


class Allowance:
    """Each field's error may be 1000·rtol of its spread.

    With a `share`, it must instead be well below the error of a rule of points, which is that
    share of the basis's error.
    """

    def __init__(self, norms: FieldNorms, basis: Basis, rtol: float, share: float | None) -> None:
        self._norms, self._degrees, self._share = norms, basis.indices.sum(axis=1), share
        self.target = max(rtol, min(5 * share if share else 1000 * rtol, 1e-3))

    def __call__(self, coefficients: Array) -> tuple[Array, Array]:
        """Each field's spread, and the error that it may have apart from round-off."""
        degrees, squares = self._degrees, self._norms.squares(coefficients)
        spread = np.sqrt(squares[:, 1:].sum(axis=1) if len(degrees) > 1 else squares[:, 0])
        if self._share is None:
            return spread, self.target * spread
        # The decay of the two highest degrees, carried on, stands in for the error of the basis.
        highest, second = (np.sqrt(squares @ (degrees == degrees.max() - k)) for k in (0, 1))
        of_rule = self._share * highest * np.minimum(relative(highest, second), 1)
        return spread, np.clip(_OF_THE_RULE * of_rule, _FINEST * spread, self.target * spread)


class Refinement:
    """Iterative refinement of Y, where P⁻¹(T₂ − T₁·Y) estimates the error, for a preconditioner P.

    Each field's error must come within the `Allowance` of `rtol` and `share`, or else down to
    round-off. `vectors` has the units in which the Krylov method measures Y.
    """

    def __init__(
        self,
        preconditioner: Preconditioner,
        side: RightHandSide,
        rtol: float,
        vectors: BlockVectors,
        share: float | None,
    ) -> None:
        self._vectors, self._share = vectors, share
        self._preconditioner, self._equations = preconditioner, preconditioner.equations
        self._side, self._rtol = side, rtol
        self._norms = self._equations.expectations.model.norms
        self._allowance = Allowance(self._norms, self._equations.basis, rtol, share)

    def relative_tolerance(self, coefficients: Array) -> float:
        """The least share of its own norm by which a field of about this U may be wrong."""
        sizes, allowed = self._norms(coefficients), self._allowance(coefficients)[1]
        least = (allowed[sizes > 0] / sizes[sizes > 0]).min(initial=1)
        # The margin lets the true residual pass at once, although the fields share one norm.
        return 0.8 * float(least)

    def _sizes(self, change: Array) -> Array:
        """The norms of what a change of Y does to U."""
        matrix = self._equations.transform
        return self._norms(change if matrix is None else change @ matrix.T)

    def _errors(self, y: Array) -> tuple[Array, Array]:
        """The error of each field, and its share of the error in the Krylov method's own norm."""
        error = np.empty_like(y)
        self._preconditioner.apply(self._side.defect(y), error)
        squares = row_squares(self._vectors.over_units(error))
        sums = np.append((self._norms.weights > 0) @ squares, squares.sum())
        sums = parallel.total(self._norms.comm, sums)
        return self._sizes(error), np.sqrt(relative(sums[:-1], sums[-1]))

    def _noise_of_load(self) -> Array | float:
        """How far the round-off of b moves each field. It matters where u is far larger than ũ."""
        if self._side.scrambled is None:
            return 0.0
        load = self._side.scrambled(np.random.default_rng(self._norms.comm.rank))
        moved = np.empty_like(load)
        self._preconditioner.apply(load, moved)
        return _LOAD_ROUND_OFF * self._sizes(moved)

    def __call__(self, y: Array, correct: Callable[[Array, float], tuple[Array, bool]]) -> Array:
        """The coefficients U, from `y`, which is overwritten.

        `correct(r, rtol)` solves T₁·d = r, and says whether it converged.
        """
        equations, before, last_step = self._equations, np.inf, np.zeros(1)
        for rounds in range(_MOST_ROUNDS + 1):
            errors, seen = self._errors(y)
            coefficients = self._side.coefficients(y)
            spread, allowed = self._allowance(coefficients)
            if self._share and self._side.is_unsolved():
                # The basis is far better than its highest degrees suggest, as for a polynomial u.
                allowed = np.maximum(np.minimum(allowed, errors / 100), _FINEST * spread)
            if (errors <= allowed).all():
                return coefficients
            noise = self._norms(equations.expectations.round_off(coefficients))
            # The bound on round-off is pessimistic, so one round is tried even below it.
            allowed += noise if rounds else noise / 100
            if (excess := relative(errors, allowed).max()) <= 1:
                return coefficients
            progress = relative(errors, _FINEST * spread + noise).max()
            if not progress < before / 2 or rounds == _MOST_ROUNDS:
                break
            reduction = 0.1 * seen[relative(errors, allowed).argmax()] / excess
            defect = self._side.defect(y)
            step, converged = correct(defect, float(np.clip(reduction, self._rtol, 1e-2)))
            y += step
            before, last_step = progress if converged else 0.0, self._sizes(step)
        # Further steps only move Y about, so their size is that of its error.
        errors = np.maximum(errors, last_step)
        noise = noise + self._noise_of_load()
        self._report(float(relative(errors, spread + noise / _SILENT).max()))
        return coefficients

    def _report(self, share: float) -> None:
        if share <= max(_SILENT, self._allowance.target):
            return
        if not share <= max(_LOOSEST, 10 * self._allowance.target):
            finding = f"the coupled solve did not converge, and is off by {share:.0e} of the spread"
            raise ConvergenceError(ill_conditioned(self._equations, finding))
        finding = f"the coupled solve is accurate only to about {share:.0e} of the spread"
        warnings.warn(ill_conditioned(self._equations, finding), AccuracyWarning, stacklevel=2)
