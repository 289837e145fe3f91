"""Separates a coefficient of a few variables by interpolation: c(x, ξ) ≈ Σ c_l(x)·c(x_l, ξ).

The places x_l are the pivots of an elimination on samples of c. Each factor c(x_l, ·) is as rough
as the coefficient and no more, and there are only as many as the tolerance needs.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from mpi4py import MPI
from scipy import linalg

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import ONE, Formula, opaque, spatial
from slspg.solvers.chaos.formulas.structure import switches
from slspg.solvers.chaos.laws.data import covering_normals
from slspg.solvers.chaos.laws.variables import Variables
from slspg.solvers.chaos.rules.adaptive import Window, bisect
from slspg.solvers.errors import InputError, require_accuracy
from slspg.solvers.model.separation.coefficients import at_place, pieces
from slspg.solvers.model.system import Field, FormulaField
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.timing import logged

_MOST_TERMS = 600
_MOST_NUMBERS = 1e8
_MOST_SAMPLES = 4096
_LOOSEST = 1e-4
_ROUND_OFF = 1e-13


def _spread(first: int, count: int, dimension: int) -> Array:
    """A low-discrepancy sequence in the unit cube."""
    steps = np.sqrt([5.0, 2.0, 3.0][:dimension]) / [2, 1, 1][:dimension]
    return np.asarray((0.5 + np.outer(np.arange(first, first + count), steps)) % 1)


def _switch_by_place(switch: FormulaField, variables: Variables, places: Array, z: Array) -> Array:
    """Entry k is the switch at places[k], where the single variable has the score z[k]."""
    leaves = [leaf for leaf in switch.formula.subtrees() if leaf.variables and not leaf.args]
    # As spatial leaves, the variables can have another value at each place.
    formula = switch.formula.replace_leaves(lambda leaf: spatial(leaf) if leaf.variables else leaf)
    arrays = {key: array[places] for key, array in switch.arrays.items()}
    arrays |= {leaf: leaf(variables.from_normal(z[:, None])) for leaf in leaves}
    return np.asarray(formula(np.zeros((1, 1)), arrays)[0])


def _switching_scores(
    field: FormulaField, comm: MPI.Intracomm, variables: Variables, window: Window
) -> Array:
    """The scores of a single variable at which the field is rough at some place."""
    found, grid = [np.zeros(0)], window.z
    for switch in switches([field.formula]):
        for _, piece in pieces(FormulaField(switch, field.arrays), len(grid)):
            signs = np.sign(piece(variables.from_normal(grid[:, None])))
            cells, places = np.nonzero(np.abs(np.diff(signs, axis=0)) > 0)
            if len(cells):
                function = partial(_switch_by_place, piece, variables, places)
                found.append(np.unique(bisect(function, grid[cells], grid[cells + 1], steps=30)[0]))
    return np.unique(np.concatenate(comm.allgather(np.concatenate(found))))


class _Elimination:
    """Rows of `basis` span the samples so far. Row l is 1 at pivot l and 0 at the earlier ones."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.comm = comm
        self.basis = np.zeros((0, 0))
        self.pivots: list[tuple[int, int]] = []
        self.left_over = 0.0

    def at_pivots(self, rows: Array) -> Array:
        values = np.zeros((len(rows), len(self.pivots)))
        for k, (rank, place) in enumerate(self.pivots):
            if rank == self.comm.rank:
                values[:, k] = rows[:, place]
        return parallel.total(self.comm, values)

    def cardinal(self) -> Array:
        """The inverse of the basis at the pivots."""
        square = self.at_pivots(self.basis)
        return np.asarray(linalg.solve_triangular(square, np.eye(len(square)), unit_diagonal=True))

    def _sizes(self, rows: Array) -> Array:
        sizes = np.maximum(rows.max(axis=1, initial=0.0), -rows.min(axis=1, initial=0.0))
        return parallel.largest(self.comm, sizes)

    def absorb(self, rows: Array, allowed: Array) -> int:
        """Add pivots until each row is interpolated as `allowed`. Returns how many."""
        before = len(self.pivots)
        most = min(_MOST_TERMS, _MOST_NUMBERS / parallel.longest(self.comm, rows.shape[1]))
        if before:
            rows -= self.at_pivots(rows) @ self.cardinal() @ self.basis
        new = []
        while (excess := self._sizes(rows) / allowed).max() > 1:
            if len(self.pivots) >= most:
                self.left_over = max(self.left_over, float(excess.max()))
                break
            row = rows[excess.argmax()]
            place = int(np.abs(row).argmax()) if row.size else 0
            _, rank = max(
                self.comm.allgather((abs(row[place]) if row.size else -1, self.comm.rank))
            )
            column = self.comm.bcast(
                rows[:, place].copy() if rank == self.comm.rank else None, rank
            )
            new.append(row / column[excess.argmax()])
            self.pivots.append((rank, place))
            for values, multiple in zip(rows, column, strict=True):
                if values.size:
                    linalg.blas.daxpy(new[-1], values, a=-multiple)
        if new:
            self.basis = np.vstack([*self.basis, *new])
        return len(new)


class Interpolation:
    """An `Expander` for the range of ξ that `windows` gives, to a relative `tolerance`."""

    def __init__(
        self, comm: MPI.Intracomm, variables: Variables, windows: Sequence[Window], tolerance: float
    ) -> None:
        self.comm, self.variables, self.windows, self.tolerance = (
            comm,
            variables,
            windows,
            tolerance,
        )
        self._ends = np.array([[w.z[0], w.z[-1]] for w in windows]).T

    def _importance(self, scores: Array) -> Array:
        # The running maximum from each end bridges the zeros of the polynomials.
        tops = [
            np.minimum(*(np.maximum.accumulate(w.importance[::way])[::way] for way in (1, -1)))
            for w in self.windows
        ]
        along = [
            np.interp(z, w.z, top) for z, w, top in zip(scores.T, self.windows, tops, strict=True)
        ]
        return np.asarray(np.prod(along, axis=0))

    def _batches(self, field: Field) -> Iterator[tuple[Array, bool]]:
        """Scores to sample, and whether it is safe to stop after them if they add nothing."""
        dimension, (low, high) = len(self.variables), self._ends
        smooth = isinstance(field, FormulaField) and not switches([field.formula])
        size = 16 if dimension == 1 else 48
        yield from ((scores, False) for scores in covering_normals(self.variables.laws, 48))
        if dimension == 1 and isinstance(field, FormulaField) and not smooth:
            rough = _switching_scores(field, self.comm, self.variables, self.windows[0])
            between = (rough[1:] + rough[:-1]) / 2
            between = np.random.default_rng(0).permutation(between)[:_MOST_SAMPLES, None]
            for first in range(0, len(between), size):
                yield between[first : first + size], False
        for batch in range(_MOST_SAMPLES // size):
            unit = _spread(batch * size, size, dimension)
            scores = low + (high - low) * unit
            if batch % 2 and (dimension > 1 or not smooth):
                scores = np.clip(7 * unit - 3.5, low, high)
            # Tensor rules have nodes in the corners, but a point on the way there will do.
            while (far := self._importance(scores) < 1e-26).any() and dimension > 1:
                scores[far] *= 0.9
            yield scores, dimension == 1 and smooth

    def _absorb(self, found: _Elimination, field: Field, scores: Array, key: str | None) -> int:
        points = self.variables.from_normal(scores)
        if isinstance(field, FormulaField):
            parts = [piece(points) for _, piece in pieces(field, len(points))]
            rows = np.hstack([np.zeros((len(points), 0)), *parts])
        else:
            rows = field(points)
        top = parallel.largest(self.comm, rows.max(axis=1, initial=-np.inf))
        bottom = -parallel.largest(self.comm, -rows.min(axis=1, initial=np.inf))
        sizes, importance = np.maximum(top, -bottom), self._importance(scores)
        finite = np.isfinite(sizes)
        if (importance[~finite] > 1e-10).any():
            where = ", ".join(f"{v:.3g}" for v in self.variables.physical(points[~finite][0]))
            raise InputError(f"is not finite everywhere when the variables are ({where})", key)
        rows[~finite], sizes[~finite] = 0, 0
        # Far in a tail, a positive coefficient need only stay positive.
        contrast = np.where(finite & (bottom > 0), bottom / np.maximum(sizes, 1e-300), 1.0)
        relative = np.minimum(self.tolerance / np.sqrt(importance + 1e-300), _LOOSEST * contrast)
        # A large mean must not meet the tolerance alone.
        spread = parallel.largest(self.comm, np.ptp(rows, axis=0).max(initial=0.0))
        allowed = np.maximum(relative, self.tolerance) * np.minimum(sizes, 10 * spread)
        return found.absorb(rows, np.maximum(allowed, _ROUND_OFF * sizes) + 1e-300)

    @logged("Separate")
    def __call__(self, field: Field, key: str | None) -> list[tuple[Formula, Array]]:
        found, quiet = _Elimination(self.comm), 0
        for scores, sufficient in self._batches(field):
            quiet = 0 if self._absorb(found, field, scores, key) else quiet + 1
            if quiet >= (1 if sufficient else 4):
                break
        what = f"the separation of {key or 'a coefficient'} into {len(found.pivots)} terms"
        require_accuracy(found.left_over * self.tolerance, what, 10 * self.tolerance)
        if not found.pivots:
            return [(ONE, 0 * field(self.variables.centre[None])[0])]
        if isinstance(field, FormulaField):
            factors = [at_place(field, self.comm, *pivot) for pivot in found.pivots]
        else:
            factors = self._sampled_factors(field, found)
        return list(zip(factors, found.cardinal() @ found.basis, strict=True))

    def _sampled_factors(self, field: Field, found: _Elimination) -> list[Formula]:
        known: dict[bytes, Array] = {}
        low, high = self.variables.from_normal(self._ends)
        active = sorted(field.variables)

        def factor(index: int, points: Array) -> Array:
            points = np.clip(points, low, high)
            keys = [point.tobytes() for point in points[:, active]]
            for key, point in zip(keys, points, strict=True):
                if key not in known:
                    known[key] = found.at_pivots(field(point[None]))[0]
            return np.array([known[key][index] for key in keys])

        return [opaque(partial(factor, k), field.variables) for k in range(len(found.pivots))]
