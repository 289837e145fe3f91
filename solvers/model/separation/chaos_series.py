"""Separates a lognormal coefficient by its chaos expansion: c(x, ξ) ≈ Σ c_α(x)·ψ_α(ξ)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from scipy import special

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import Formula
from slspg.solvers.chaos.formulas.structure import exponent_of
from slspg.solvers.chaos.laws.families import Normal
from slspg.solvers.chaos.laws.variables import Variables
from slspg.solvers.chaos.polynomials.basis import Basis, graded
from slspg.solvers.errors import require_accuracy
from slspg.solvers.model.system import Field, FormulaField
from slspg.solvers.runtime import parallel

# Each term becomes a matrix to assemble, store and apply, so their number is bounded.
_MOST_TERMS = 3000
# The values of all the terms at a rank's spatial points take at most 400 MB.
_MOST_NUMBERS = 5e7
# Terms are sought up to this total degree. A series that reaches it has not converged.
_MOST_ORDER = 150


def has_closed_form(variables: Variables, field: Field) -> bool:
    """Return whether the field is f(x)·exp(g(x)·ξ), in normal variables."""
    normal = all(isinstance(variables.laws[m], Normal) for m in field.variables)
    return normal and isinstance(field, FormulaField) and exponent_of(field.formula) is not None


def exponential_parts(variables: Variables, field: FormulaField) -> tuple[Array, Array]:
    """Return f and g of f(x)·exp(g(x)·ξ), with an entry or a row for each spatial point."""
    parts = exponent_of(field.formula)
    assert parts is not None
    corners = np.eye(len(variables) + 1, len(variables), -1)
    exponents = parts[1](corners, field.arrays)
    return parts[0](corners[:1], field.arrays)[0] * np.exp(exponents[0]), (
        exponents[1:] - exponents[0]
    ).T


def _growth(size: float, degree: int) -> Array:
    """Return each term's weight in the tails, ‖π_l·π_degree‖ / ‖exp(size·t)·π_degree‖."""
    law = Normal(0, 1)
    t, weights = law.gauss(_MOST_ORDER + degree + 1)
    psi = law.polynomials(t, max(degree, _MOST_ORDER))
    top = np.sqrt(weights) * psi[:, degree]
    norms = np.linalg.norm(top[:, None] * psi[:, : _MOST_ORDER + 1], axis=0)
    return np.asarray(norms / np.linalg.norm(top * np.exp(size * t - size**2 / 2)))


def _significant(sizes: Array, growth: Array, floor: float, most: int) -> Array | None:
    """Return the α with growth[|α|]·Π sizes^α/√α! above the floor, or None if they are too many."""
    orders = np.arange(_MOST_ORDER + 1)
    indices, values = np.zeros((1, 0), dtype=int), np.ones(1)
    # No later variable can lift a term by more than this.
    lift = np.exp(orders * np.log(np.linalg.norm(sizes) + 1e-300) - special.gammaln(orders + 1) / 2)
    hope = np.array(
        [(growth[k:] * lift[: len(lift) - k]).max() for k in orders] + [0.0] * len(orders)
    )
    for size in sizes:
        terms = np.exp(orders * np.log(size + 1e-300) - special.gammaln(orders + 1) / 2)
        grown = values[:, None] * terms
        rows, steps = np.nonzero(grown * hope[indices.sum(axis=1)[:, None] + orders] > floor)
        if len(rows) > 20 * most:
            return None
        indices, values = np.column_stack([indices[rows], steps]), grown[rows, steps]
    indices = indices[values * growth[indices.sum(axis=1)] > floor]
    return graded(indices) if len(indices) <= most else None


@dataclass(frozen=True)
class ChaosSeries:
    """An `Expander` that is exact to a relative `tolerance` against polynomials up to `degree`.

    It takes a lognormal field, whose c_α have a closed form (the paper, section 5.3).
    """

    comm: MPI.Intracomm
    variables: Variables
    degree: int
    tolerance: float

    def __call__(self, field: Field, key: str | None) -> Iterator[tuple[Formula, Array]]:
        n_points = parallel.longest(self.comm, field(self.variables.centre[None]).shape[1])
        most = int(min(_MOST_TERMS, _MOST_NUMBERS / n_points))
        what = f"the chaos expansion of {key or 'a coefficient'}"
        assert isinstance(field, FormulaField)
        return self._closed_form(field, most, what)

    def _closed_form(
        self, field: FormulaField, most: int, what: str
    ) -> Iterator[tuple[Formula, Array]]:
        """Yield ψ_α and c_α = f·exp(|g|²/2)·g^α/√α!.

        The series is cut by the weighted tail, and not by the size of c_α.
        """
        scale, g = exponential_parts(self.variables, field)
        sizes = parallel.largest(self.comm, np.abs(g).max(axis=0, initial=0.0))
        growth, floor = _growth(float(np.linalg.norm(sizes)), self.degree), self.tolerance
        while (indices := _significant(sizes, growth, floor, most)) is None:
            floor *= 2
        require_accuracy(
            floor if indices.sum(axis=1).max() < _MOST_ORDER else np.inf, what, self.tolerance
        )
        mean = scale * np.exp(np.square(g).sum(axis=1) / 2)
        for index, psi in zip(indices, Basis(self.variables, indices).formulas(), strict=True):
            powers = np.prod(g[:, index > 0] ** index[index > 0], axis=1)
            yield psi, mean * powers * np.exp(-special.gammaln(index + 1).sum() / 2)
