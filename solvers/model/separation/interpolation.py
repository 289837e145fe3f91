"""Separates a coefficient of a few variables by interpolation: c(x, ξ) ≈ Σ c_l(x)·c(x_l, ξ).

The spatial points x_l are the pivots of an elimination on samples of c. Each factor c(x_l, ·) is as
rough as the coefficient and no more, and there are only as many as the tolerance needs.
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
from slspg.solvers.model.separation.coefficients import at_spatial_point, spatial_blocks
from slspg.solvers.model.system import Field, FormulaField
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.timing import logged

# Each term becomes a matrix to assemble, store and apply, so their number is bounded.
_MOST_TERMS = 600
# The values of all the terms at a rank's spatial points take at most 800 MB.
_MOST_NUMBERS = 1e8
# The search ends sooner once new samples add no term. This bounds it for a rough coefficient.
_MOST_SAMPLES = 4096
# Far in a tail, the error may reach this fraction of c's least value, so that c stays positive.
_LOOSEST = 1e-4
# A remainder below this fraction of c is the elimination's own round-off, and gets no term.
_ROUND_OFF = 1e-13


def _low_discrepancy(first: int, count: int, dimension: int) -> Array:
    """Return `count` points of a low-discrepancy sequence in the unit cube, from the `first`."""
    steps = np.sqrt([5.0, 2.0, 3.0][:dimension]) / [2, 1, 1][:dimension]
    return np.asarray((0.5 + np.outer(np.arange(first, first + count), steps)) % 1)


def _switch_at_each(switch: FormulaField, variables: Variables, indices: Array, z: Array) -> Array:
    """Return the switch at each spatial point indices[k], for the normal coordinate z[k]."""
    leaves = [leaf for leaf in switch.formula.subtrees() if leaf.variables and not leaf.args]
    # As spatial leaves, the variables can have another value at each spatial point.
    formula = switch.formula.replace_leaves(lambda leaf: spatial(leaf) if leaf.variables else leaf)
    arrays = {key: array[indices] for key, array in switch.arrays.items()}
    arrays |= {leaf: leaf(variables.from_normal(z[:, None])) for leaf in leaves}
    return np.asarray(formula(np.zeros((1, 1)), arrays)[0])


def _switching_normals(
    field: FormulaField, comm: MPI.Intracomm, variables: Variables, window: Window
) -> Array:
    """Return the standard normal coordinates of a single variable at which the field is rough."""
    found, grid = [np.zeros(0)], window.z
    for switch in switches([field.formula]):
        for _, block in spatial_blocks(FormulaField(switch, field.arrays), len(grid)):
            signs = np.sign(block(variables.from_normal(grid[:, None])))
            cells, indices = np.nonzero(np.abs(np.diff(signs, axis=0)) > 0)
            if len(cells):
                function = partial(_switch_at_each, block, variables, indices)
                found.append(np.unique(bisect(function, grid[cells], grid[cells + 1], steps=30)[0]))
    return np.unique(np.concatenate(comm.allgather(np.concatenate(found))))


class _Elimination:
    """An elimination on samples of c, whose `basis` has rows that span the samples so far.

    Row l is 1 at pivot l and 0 at the earlier ones.
    """

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.comm = comm
        self.basis = np.zeros((0, 0))
        self.pivots: list[tuple[int, int]] = []
        self.left_over = 0.0

    def at_pivots(self, rows: Array) -> Array:
        values = np.zeros((len(rows), len(self.pivots)))
        for k, (rank, index) in enumerate(self.pivots):
            if rank == self.comm.rank:
                values[:, k] = rows[:, index]
        return parallel.total(self.comm, values)

    def cardinal(self) -> Array:
        """Return the inverse of the basis at the pivots."""
        square = self.at_pivots(self.basis)
        return np.asarray(linalg.solve_triangular(square, np.eye(len(square)), unit_diagonal=True))

    def _sizes(self, rows: Array) -> Array:
        sizes = np.maximum(rows.max(axis=1, initial=0.0), -rows.min(axis=1, initial=0.0))
        return parallel.largest(self.comm, sizes)

    def absorb(self, rows: Array, allowed: Array) -> int:
        """Add pivots until each row is interpolated as `allowed`. Return how many."""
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
            index = int(np.abs(row).argmax()) if row.size else 0
            _, rank = max(
                self.comm.allgather((abs(row[index]) if row.size else -1, self.comm.rank))
            )
            column = self.comm.bcast(
                rows[:, index].copy() if rank == self.comm.rank else None, rank
            )
            new.append(row / column[excess.argmax()])
            self.pivots.append((rank, index))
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

    def _importance(self, normals: Array) -> Array:
        # The running maximum from each end bridges the zeros of the polynomials.
        tops = [
            np.minimum(*(np.maximum.accumulate(w.importance[::way])[::way] for way in (1, -1)))
            for w in self.windows
        ]
        along = [
            np.interp(z, w.z, top) for z, w, top in zip(normals.T, self.windows, tops, strict=True)
        ]
        return np.asarray(np.prod(along, axis=0))

    def _batches(self, field: Field) -> Iterator[tuple[Array, bool]]:
        """Yield batches of standard normal coordinates to sample.

        A flag with each says whether it is safe to stop after it, if it adds nothing.
        """
        dimension, (low, high) = len(self.variables), self._ends
        smooth = isinstance(field, FormulaField) and not switches([field.formula])
        size = 16 if dimension == 1 else 48
        yield from ((normals, False) for normals in covering_normals(self.variables.laws, 48))
        if dimension == 1 and isinstance(field, FormulaField) and not smooth:
            rough = _switching_normals(field, self.comm, self.variables, self.windows[0])
            between = (rough[1:] + rough[:-1]) / 2
            between = np.random.default_rng(0).permutation(between)[:_MOST_SAMPLES, None]
            for first in range(0, len(between), size):
                yield between[first : first + size], False
        for batch in range(_MOST_SAMPLES // size):
            unit = _low_discrepancy(batch * size, size, dimension)
            normals = low + (high - low) * unit
            if batch % 2 and (dimension > 1 or not smooth):
                normals = np.clip(7 * unit - 3.5, low, high)
            # Tensor rules have nodes in the corners, but a sample on the way there will do.
            while (far := self._importance(normals) < 1e-26).any() and dimension > 1:
                normals[far] *= 0.9
            yield normals, dimension == 1 and smooth

    def _absorb(self, found: _Elimination, field: Field, normals: Array, key: str | None) -> int:
        points = self.variables.from_normal(normals)
        if isinstance(field, FormulaField):
            parts = [block(points) for _, block in spatial_blocks(field, len(points))]
            rows = np.hstack([np.zeros((len(points), 0)), *parts])
        else:
            rows = field(points)
        top = parallel.largest(self.comm, rows.max(axis=1, initial=-np.inf))
        bottom = -parallel.largest(self.comm, -rows.min(axis=1, initial=np.inf))
        sizes, importance = np.maximum(top, -bottom), self._importance(normals)
        finite = np.isfinite(sizes)
        if (importance[~finite] > 1e-10).any():
            where = ", ".join(f"{v:.3g}" for v in self.variables.physical(points[~finite][0]))
            raise InputError(f"is not finite everywhere when the variables are ({where})", key)
        rows[~finite], sizes[~finite] = 0, 0
        # Far in a tail, a positive coefficient need only stay positive.
        contrast = np.where(finite & (bottom > 0), bottom / np.maximum(sizes, 1e-300), 1.0)
        relative = np.minimum(self.tolerance / np.sqrt(importance + 1e-300), _LOOSEST * contrast)
        # A large mean must not meet the tolerance alone.
        variation = parallel.largest(self.comm, np.ptp(rows, axis=0).max(initial=0.0))
        allowed = np.maximum(relative, self.tolerance) * np.minimum(sizes, 10 * variation)
        return found.absorb(rows, np.maximum(allowed, _ROUND_OFF * sizes) + 1e-300)

    @logged("Separate")
    def __call__(self, field: Field, key: str | None) -> list[tuple[Formula, Array]]:
        found, quiet = _Elimination(self.comm), 0
        for normals, sufficient in self._batches(field):
            quiet = 0 if self._absorb(found, field, normals, key) else quiet + 1
            if quiet >= (1 if sufficient else 4):
                break
        what = f"the separation of {key or 'a coefficient'} into {len(found.pivots)} terms"
        require_accuracy(found.left_over * self.tolerance, what, 10 * self.tolerance)
        if not found.pivots:
            return [(ONE, 0 * field(self.variables.centre[None])[0])]
        if isinstance(field, FormulaField):
            factors = [at_spatial_point(field, self.comm, *pivot) for pivot in found.pivots]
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
