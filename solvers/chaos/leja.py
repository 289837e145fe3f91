"""Dimension-adaptive sparse-grid approximation on nested Leja nodes, in the chaos basis.

This is the Smolyak combination of tensor projections. Nothing aliases inside the index set, and
each mode costs one evaluation.
"""

from collections.abc import Callable
from itertools import product

import numpy as np
from scipy import linalg, sparse

from slspg.solvers.chaos.basis import Basis
from slspg.solvers.chaos.common import Array, InputError
from slspg.solvers.chaos.laws import Law, Variables

Index = tuple[int, ...]
_MOST_LEVELS = 60


class _Axis:
    """Weighted Leja nodes t_k with the Newton polynomials h_k, where h_k(t_k) = 1."""

    def __init__(self, law: Law) -> None:
        self.law = law
        self._candidates, density = law.at_score(np.arange(-14.0, 14.0, 0.01))
        self._merit = 0.5 * np.log(np.maximum(density, 1e-300))
        self.nodes = np.zeros(0)
        # Off the median, so that no symmetry hides an interaction.
        self._add(law.at_score(np.array([0.15]))[0][0])

    def _add(self, node: float) -> None:
        self.nodes = nodes = np.append(self.nodes, node)
        self._merit = self._merit + np.log(np.maximum(np.abs(self._candidates - node), 1e-300))
        self.at_nodes = self._newton(nodes)
        t, weights = self.law.gauss(len(nodes))
        projection = self.law.polynomials(t, len(nodes) - 1).T * weights
        self.in_chaos = np.triu(projection @ self._newton(t))
        self.norms = linalg.norm(self.in_chaos, axis=0)

    def _newton(self, t: Array) -> Array:
        nodes = self.nodes
        columns = [
            np.prod((t[:, None] - nodes[:k]) / (nodes[k] - nodes[:k]), axis=1)
            for k in range(len(nodes))
        ]
        return np.column_stack(columns)

    def reaches(self, level: int) -> bool:
        """Whether a node of this level exists. It is made if need be."""
        try:
            while len(self.nodes) <= min(level, _MOST_LEVELS):
                self.law.recurrence(len(self.nodes))
                self._add(self._candidates[self._merit.argmax()])
        except InputError:
            return False
        return level < len(self.nodes)


class SparseGrid:
    """A growing approximation of `function`, which takes n points to n rows of values.

    The rows may be shares of distributed vectors; `total` then sums an array over the ranks.
    """

    def __init__(
        self,
        variables: Variables,
        active: frozenset[int],
        function: Callable[[Array], Array],
        total: Callable[[Array], Array] = lambda values: values,
    ) -> None:
        self._variables, self._function, self._total = variables, function, total
        self._axes = {m: _Axis(variables.laws[m]) for m in sorted(active)}
        self._position: dict[Index, int] = {}
        self._surpluses: list[Array] = []
        self._sizes: dict[Index, float] = {}
        self._front: set[Index] = set()
        self._unreachable = 0.0
        self._add([(0,) * len(variables)])

    def __len__(self) -> int:
        return len(self._position)

    @property
    def error(self) -> float:
        """The estimated relative error in the mean-square norm."""
        front = sum(self._sizes[index] ** 2 for index in sorted(self._front)) + self._unreachable
        return float(np.sqrt(front / max(sum(s * s for s in self._sizes.values()), 1e-300)))

    def _below(self, index: Index, table: Callable[[_Axis, int], Array]) -> tuple[list[int], Array]:
        """The positions of all β ≤ index, with Π_m table(axis m, index_m)[β_m] for each."""
        positions = [self._position[lower] for lower in product(*(range(k + 1) for k in index))]
        weights = np.ones(1)
        for m, level in enumerate(index):
            if level:
                weights = np.outer(weights, table(self._axes[m], level)[: level + 1]).ravel()
        return positions, weights

    def _add(self, indices: list[Index]) -> None:
        indices = sorted(indices, key=lambda index: (sum(index), index))
        for start in range(0, len(indices), 64):
            batch = indices[start : start + 64]
            points = np.tile(self._variables.centre, (len(batch), 1))
            for m, axis in self._axes.items():
                points[:, m] = axis.nodes[[index[m] for index in batch]]
            for index, value in zip(batch, self._function(points), strict=True):
                self._position[index] = len(self._surpluses)
                positions, weights = self._below(index, lambda axis, k: axis.at_nodes[k])
                surplus = np.array(value)
                for position, weight in zip(positions[:-1], weights[:-1], strict=True):
                    surplus -= weight * self._surpluses[position]
                self._surpluses.append(surplus)
            squares = self._total(np.array([s @ s for s in self._surpluses[-len(batch) :]]))
            for index, square in zip(batch, squares, strict=True):
                norms = [self._axes[m].norms[k] for m, k in enumerate(index) if k]
                self._sizes[index] = float(np.sqrt(square) * np.prod(norms))
        self._front.update(indices)

    def _forward(self, index: Index) -> list[Index]:
        """The neighbours of a mode that is leaving the front whose other parents have left it."""
        self._front.remove(index)
        found = []
        for m, axis in self._axes.items():
            child = (*index[:m], index[m] + 1, *index[m + 1 :])
            parents = ((*child[:n], k - 1, *child[n + 1 :]) for n, k in enumerate(child) if k)
            if not axis.reaches(child[m]):
                self._unreachable += self._sizes[index] ** 2
            elif child not in self._position and all(
                parent in self._position and parent not in self._front for parent in parents
            ):
                found.append(child)
        return found

    def refine(self, tolerance: float, most: int) -> None:
        """Add the modes that matter most, until the error or the number of modes is reached."""
        while self._front and not self.error <= tolerance and len(self) < most:
            if not np.isfinite(self.error):
                return
            ranked = sorted(self._front, key=lambda index: (-self._sizes[index], index))
            children: list[Index] = []
            for index in ranked:
                if len(children) >= 16 and self._sizes[index] < 0.5 * self._sizes[ranked[0]]:
                    break
                children += self._forward(index)
                if len(self) + len(children) >= most:
                    break
            self._add(children)

    def expansion(self) -> tuple[Basis, Array]:
        """The basis of the modes so far, and a column of coefficients for each."""
        rows, values, pointers = [], [], [0]
        for index in self._position:
            positions, weights = self._below(index, lambda axis, k: axis.in_chaos[:, k])
            rows += positions
            values.append(weights)
            pointers.append(len(rows))
        change = sparse.csc_array((np.concatenate(values), rows, pointers), (len(self),) * 2)
        basis = Basis(self._variables, np.array(list(self._position)))
        return basis, (change @ np.array(self._surpluses)).T
