"""The columns Q in which a low-rank solution lies, and the system projected on them."""

import numpy as np
from scipy import linalg

from slspg.solvers.arrays import Array
from slspg.solvers.equations.kronecker import KroneckerExpectations
from slspg.solvers.linalg.norms import FieldNorms, row_squares
from slspg.solvers.lowrank.terms import CompactTerms
from slspg.solvers.model.assembled import AssembledSystem
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.checkpoint import ROWS

# Unknowns of matrices whose scales differ by more than this are taken to be in different units.
_BAND = 1e4
# A unit vector adds nothing if less than this lies outside Q, in the first and the second pass.
_LEAST_NEW = (1e-11, 0.1)
# Q has room for a usual rank from the start, so that it is seldom copied.
_LEAST_ROOM = 100
# The name of Q in a checkpoint.
SUBSPACE = "subspace"


def _unit_groups(model: AssembledSystem) -> list[Array]:
    """Return masks of the rows that share a unit: a mixed space's fields, or bands of scale."""
    comm, weights = model.comm, model.norms.weights
    if model.system.space is not None:
        return list(weights > 0)
    scales = np.log(weights[-1]) / (2 * np.log(_BAND))
    bands = np.floor(parallel.largest(comm, scales.max(initial=-np.inf)) - scales + 1e-9)
    return [bands == band for band in np.unique(np.concatenate(comm.allgather(np.unique(bands))))]


class _Columns:
    """An `array` in Fortran's order, with room for more columns that costs nothing until used."""

    def __init__(self, height: int) -> None:
        self.array = self._room = np.zeros((height, 0), order="F")

    def append(self, new: Array) -> None:
        height, old, count = *self.array.shape, self.array.shape[1] + new.shape[1]
        if count > self._room.shape[1]:
            self._room = np.empty((height, max(2 * count, _LEAST_ROOM)), order="F")
            self._room[:, :old] = self.array
        self._room[:, old:count] = new
        self.array = self._room[:, :count]


class Subspace:
    """The orthonormal columns Q, of n_x × r, each of which lies within one group of units.

    So the ℓ² norms of Y are those of Q·Y, field by field. `vectors` is this rank's rows of Q.
    """

    def __init__(self, model: AssembledSystem) -> None:
        self.model, self.comm, self._groups = model, model.comm, _unit_groups(model)
        self._vectors = _Columns(model.system.n_local)
        self._norm_weights = np.zeros((len(model.norms.weights), 0))

    @property
    def vectors(self) -> Array:
        return self._vectors.array

    @property
    def rank(self) -> int:
        return int(self.vectors.shape[1])

    def own_rows(self, count: int) -> slice:
        """Return this rank's rows of a small array that has `count` rows."""
        bounds = parallel.even_ranges(count, self.comm.size)
        return slice(*bounds[self.comm.rank : self.comm.rank + 2])

    def gathered(self, rows: Array) -> Array:
        """Return a whole small array, from each rank's rows of it."""
        return np.vstack(self.comm.allgather(rows))

    def norms(self) -> FieldNorms:
        """Return the model's norms, for a rank's rows of Y."""
        return FieldNorms(self.comm, self._norm_weights[:, self.own_rows(self.rank)])

    def sizes(self, coordinates: Array) -> Array:
        """Return the norm of each field of Q times a whole small array."""
        return np.sqrt(self._norm_weights @ row_squares(coordinates))

    def coordinates(self, block: Array) -> Array:
        """Return Qᵀ times a block."""
        return parallel.total(self.comm, self.vectors.T @ block)

    def extend(self, directions: Array, noise: Array | None = None) -> int:
        """Add what is new in these columns, and count it. `noise` is the round-off of each row."""
        parts = []
        for group in self._groups:
            block = directions * group[:, None] if len(self._groups) > 1 else directions
            sizes = np.sqrt(parallel.total(self.comm, np.einsum("ik,ik->k", block, block)))
            floor = 0.0 if noise is None else parallel.total(self.comm, group @ np.square(noise))
            if sizes @ sizes > floor:
                parts.append(self._orthonormal(block / np.where(sizes > 0, sizes, 1.0)))
        if parts:
            self.append(np.hstack(parts))
        return sum(part.shape[1] for part in parts)

    def _orthonormal(self, block: Array) -> Array:
        """Return the part of a block outside Q. A second pass mends what the Gram matrix loses."""
        for least in _LEAST_NEW:
            if not block.shape[1]:
                break
            block -= self.vectors @ self.coordinates(block)
            squares, turn = self.comm.bcast(linalg.eigh(parallel.total(self.comm, block.T @ block)))
            kept = squares > max(least**2, 1e-13 * squares.max())
            block = block @ (turn[:, kept] / np.sqrt(squares[kept]))
        return block

    def append(self, new: Array) -> None:
        """Add columns that are already orthonormal, and orthogonal to Q."""
        self._vectors.append(new)
        self._norm_weights = np.hstack([self._norm_weights, self.model.norms.squares(new)])
        self.model.checkpoint.put(SUBSPACE, {ROWS: self.vectors}, is_progress=False)


class SeparatedSubspace(Subspace):
    """A subspace that keeps the terms of a separated problem projected on it as it grows.

    Every rank has `matrices`, the L × r × r array of the Wᵀ·A_l·Q, and `loads`, the columns Wᵀ·b_j.
    If A is definite, W = Q. Otherwise W = A₀⁻ᵀ·Q, with which the mean of the projected matrix is
    the identity, even for a saddle point. Those solves are to `rtol`, if they iterate.
    """

    def __init__(self, expectations: KroneckerExpectations, is_definite: bool, rtol: float) -> None:
        super().__init__(expectations.model)
        self.expectations, self.is_definite, self.rtol = expectations, is_definite, rtol
        self.terms = CompactTerms(expectations.matrices.stack)
        self._tests = _Columns(self.model.system.n_local)
        self.matrices = np.zeros((len(expectations.matrices.stack), 0, 0))
        self.loads = np.zeros((0, expectations.loads.shape[1]))

    def append(self, new: Array) -> None:
        if not new.shape[1]:
            return
        expectations, old = self.expectations, self.rank
        tests = new
        if not self.is_definite:
            tests = expectations.mean_solver(self.rtol).solve(new, steps="T")
            self._tests.append(tests)
        super().append(new)

        matrices = np.empty((len(self.matrices), self.rank, self.rank))
        matrices[:, :old, :old] = self.matrices
        matrices[:, :, old:] = self.terms.between(
            self.vectors if self.is_definite else self._tests.array, new
        )
        if self.is_definite:
            matrices = np.triu(matrices) + np.triu(matrices, 1).mT
        else:
            matrices[:, old:] = self.terms.between(self.vectors, tests, transposed=True).mT
        self.matrices = matrices
        loads = parallel.total(self.comm, tests.T @ expectations.loads)
        self.loads = np.vstack([self.loads, loads])
