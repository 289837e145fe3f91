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

# Errors relative to a field's standard deviation. One below the five digits that are printed passes
# in silence. A larger one gets a warning, and is refused once it leaves under two digits.
_SILENT_ERROR = 1e-5
_LOOSEST_ERROR = 1e-2
# A round aims to gain at least two digits, so this many exhaust double precision.
_MOST_ROUNDS = 8
# A solve on a sampling rule aims at this fraction of the rule's error. The two add in squares, so
# the total grows by 4%.
_FRACTION_OF_RULE_ERROR = 0.3
# But it never aims below this fraction of the standard deviation, which is what the default `rtol`
# of 1e-11 allows.
_FINEST_ERROR = 1e-8
# The round-off of the load is simulated by random errors, which partly cancel over the rows. Those
# of a sum over many samples need not, hence the margin.
_LOAD_ROUND_OFF = 1000 * EPSILON


def ill_conditioned(equations: Equations, finding: str) -> str:
    """Return the message for a `finding` that is due to ill-conditioning, with advice."""
    advice = "Use 'pseudospectral', which solves at each sample on its own, or a lower degree"
    if equations.is_least_squares:
        advice = "Least squares squares the condition number: use 'galerkin' or 'pseudospectral'"
    return f"{finding}: its equations are ill-conditioned. {advice}"


def field_units(preconditioner: Preconditioner, load: Array) -> Array | None:
    """Return a column with the norm of each row's field in P⁻¹T₂, or None for a single field."""
    expectations = preconditioner.equations.expectations
    norms, guess = expectations.model.norms, np.empty_like(load)
    if len(norms.weights) == 1:
        return None
    preconditioner.apply(load, guess)
    # A field that the mean of A leaves at zero may still be driven by its variation.
    image, second = np.empty_like(load), np.empty_like(load)
    preconditioner.equations.apply(guess, image)
    preconditioner.apply(image, second)
    # A field that does vanish gets a unit in which its round-off is as small as others' errors.
    sizes = np.maximum(norms(guess), norms(second)) + norms(expectations.round_off(guess)) / 1e-12
    sizes = np.where(sizes > 0, sizes, sizes.max())
    return np.asarray((sizes**-2.0 @ norms.weights)[:, None] ** -0.5)


class Allowance:
    """The error that a solve may leave in each field: 1000·rtol times its standard deviation.

    With an `error_fraction`, the error must instead be well below that of a sampling rule, which is
    this fraction of the basis's own error.
    """

    def __init__(
        self, norms: FieldNorms, basis: Basis, rtol: float, error_fraction: float | None
    ) -> None:
        self._norms, self._error_fraction = norms, error_fraction
        self._degrees = basis.indices.sum(axis=1)
        self.target = max(rtol, min(5 * error_fraction if error_fraction else 1000 * rtol, 1e-3))

    def __call__(self, coefficients: Array) -> tuple[Array, Array]:
        """Return each field's standard deviation, and its allowed error apart from round-off."""
        degrees, squares = self._degrees, self._norms.squares(coefficients)
        std = np.sqrt(squares[:, 1:].sum(axis=1) if len(degrees) > 1 else squares[:, 0])
        if self._error_fraction is None:
            return std, self.target * std
        # The decay of the two highest degrees, carried on, stands in for the error of the basis.
        highest, second = (np.sqrt(squares @ (degrees == degrees.max() - k)) for k in (0, 1))
        of_rule = self._error_fraction * highest * np.minimum(relative(highest, second), 1)
        return std, np.clip(
            _FRACTION_OF_RULE_ERROR * of_rule, _FINEST_ERROR * std, self.target * std
        )


class Refinement:
    """Iterative refinement of Y, where P⁻¹(T₂ − T₁·Y) estimates the error, for a preconditioner P.

    Each field's error must come within the `Allowance` of `rtol` and `error_fraction`, or else
    down to round-off. `vectors` has the units in which the Krylov method measures Y.
    """

    def __init__(
        self,
        preconditioner: Preconditioner,
        side: RightHandSide,
        rtol: float,
        vectors: BlockVectors,
        error_fraction: float | None,
    ) -> None:
        self._vectors, self._error_fraction = vectors, error_fraction
        self._preconditioner, self._equations = preconditioner, preconditioner.equations
        self._side, self._rtol = side, rtol
        self._norms = self._equations.expectations.model.norms
        self._allowance = Allowance(self._norms, self._equations.basis, rtol, error_fraction)

    def relative_tolerance(self, coefficients: Array) -> float:
        """Return the least allowed error of any field of U, relative to that field's norm."""
        sizes, allowed = self._norms(coefficients), self._allowance(coefficients)[1]
        least = (allowed[sizes > 0] / sizes[sizes > 0]).min(initial=1)
        # The margin lets the true residual pass at once, although the fields share one norm.
        return 0.8 * float(least)

    def _sizes(self, change: Array) -> Array:
        """Return each field's norm of the change in U that a change in Y makes."""
        matrix = self._equations.transform
        return self._norms(change if matrix is None else change @ matrix.T)

    def _errors(self, y: Array) -> tuple[Array, Array]:
        """Return each field's error, and its fraction of the error in the Krylov method's norm."""
        error = np.empty_like(y)
        self._preconditioner.apply(self._side.defect(y), error)
        squares = row_squares(self._vectors.over_units(error))
        sums = np.append((self._norms.weights > 0) @ squares, squares.sum())
        sums = parallel.total(self._norms.comm, sums)
        return self._sizes(error), np.sqrt(relative(sums[:-1], sums[-1]))

    def _noise_of_load(self) -> Array | float:
        """Return how far the round-off of b moves each field, which matters if u far exceeds ũ."""
        if self._side.scrambled is None:
            return 0.0
        load = self._side.scrambled(np.random.default_rng(self._norms.comm.rank))
        moved = np.empty_like(load)
        self._preconditioner.apply(load, moved)
        return _LOAD_ROUND_OFF * self._sizes(moved)

    def __call__(self, y: Array, correct: Callable[[Array, float], tuple[Array, bool]]) -> Array:
        """Refine `y` in place, and return the coefficients U.

        `correct(r, rtol)` solves T₁·d = r, and says whether it converged.
        """
        equations, before, last_step = self._equations, np.inf, np.zeros(1)
        for rounds in range(_MOST_ROUNDS + 1):
            errors, seen = self._errors(y)
            coefficients = self._side.coefficients(y)
            std, allowed = self._allowance(coefficients)
            if self._error_fraction and self._side.is_unsolved():
                # The basis is far better than its highest degrees suggest, as for a polynomial u.
                allowed = np.maximum(np.minimum(allowed, errors / 100), _FINEST_ERROR * std)
            if (errors <= allowed).all():
                return coefficients
            noise = self._norms(equations.expectations.round_off(coefficients))
            # The bound on round-off is pessimistic, so one round is tried even below it.
            allowed += noise if rounds else noise / 100
            if (excess := relative(errors, allowed).max()) <= 1:
                return coefficients
            progress = relative(errors, _FINEST_ERROR * std + noise).max()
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
        self._report(float(relative(errors, std + noise / _SILENT_ERROR).max()))
        return coefficients

    def _report(self, error: float) -> None:
        if error <= max(_SILENT_ERROR, self._allowance.target):
            return
        if not error <= max(_LOOSEST_ERROR, 10 * self._allowance.target):
            finding = f"the coupled solve did not converge, and its error is {error:.0e} × std"
            raise ConvergenceError(ill_conditioned(self._equations, finding))
        finding = f"the coupled solve is accurate only to about {error:.0e} × std"
        warnings.warn(ill_conditioned(self._equations, finding), AccuracyWarning, stacklevel=2)
