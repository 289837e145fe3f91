"""Dimension-adaptive sparse-grid approximation on nested Leja nodes, in the chaos basis.

    f(ξ) ≈ Σ_α s_α·Π_m h_{α_m}(t_m),

over a downward-closed set of multi-indices α, with the Newton polynomials h_k of each variable's
nodes. The *surplus* s_α is f at the node of α, less the sum over all β < α there. This is the
Smolyak combination of tensor projections. Nothing aliases inside the index set, and each mode costs
one evaluation.

See Narayan and Jakeman, Adaptive Leja sparse grid constructions for stochastic collocation and
high-dimensional approximation (2014).
"""

import math
from collections.abc import Callable
from functools import cached_property
from itertools import product

import numpy as np
from scipy import linalg, sparse

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.laws.base import Law
from slspg.solvers.chaos.laws.variables import Variables
from slspg.solvers.chaos.polynomials.basis import Basis
from slspg.solvers.chaos.rules.adaptive import Rule
from slspg.solvers.errors import InputError

Index = tuple[int, ...]
# This bounds the degree in one variable. A function that needs more is not smooth, and what it
# leaves counts in the error.
_MOST_LEVELS = 60
# A surplus is a difference of many values, so below this fraction of them it is round-off.
_SURPLUS_ROUND_OFF = 4e-15
# Between the nodes, interpolation amplifies their round-off by up to about this factor.
_ROUND_OFF_AMPLIFICATION = 1e3
# The front of a smooth function predicts the error at other samples to within this factor.
_FRONT_ERROR_SLACK = 10.0


class _Axis:
    """Weighted Leja nodes t_k, with the Newton polynomials h_k(t) = Π_{j<k} (t − t_j)/(t_k − t_j).

    Node k maximises √φ(z)·Π_{j<k} |t(z) − t_j| over the standard normal coordinate z.
    `at_nodes[j, k]` is h_k(t_j), `in_chaos[j, k]` is E[π_j·h_k], and `norms[k]` is √E[h_k²]. The
    nodes of a discrete law are among its values, whose probabilities stand for φ.
    """

    def __init__(self, law: Law) -> None:
        self.law = law
        self._candidates, density = law.from_normal(np.arange(-14.0, 14.0, 0.01))
        if law.atoms:
            self._candidates, density = law.atoms.points[:, 0], law.atoms.weights
        self._log_objective = 0.5 * np.log(np.maximum(density, 1e-300))
        self.nodes = np.zeros(0)
        # Off the median, so that no symmetry hides an interaction.
        self._add(law.from_normal(np.array([0.15]))[0][0])

    def _add(self, node: float) -> None:
        self.nodes = nodes = np.append(self.nodes, node)
        self._log_objective = self._log_objective + np.log(
            np.maximum(np.abs(self._candidates - node), 1e-300)
        )
        self.at_nodes = self.newton(nodes)
        t, weights = self.law.gauss(len(nodes))
        projection = self.law.polynomials(t, len(nodes) - 1).T * weights
        self.in_chaos = np.triu(projection @ self.newton(t))
        self.norms = linalg.norm(self.in_chaos, axis=0)

    def newton(self, t: Array) -> Array:
        """Return the h_k at t, with a column for each node."""
        nodes = self.nodes
        columns = [
            np.prod((t[:, None] - nodes[:k]) / (nodes[k] - nodes[:k]), axis=1)
            for k in range(len(nodes))
        ]
        return np.column_stack(columns)

    def reaches(self, level: int) -> bool:
        """Make the nodes up to this level if the law allows, and return whether it does."""
        try:
            while len(self.nodes) <= min(level, _MOST_LEVELS):
                self.law.recurrence(len(self.nodes))
                self._add(self._candidates[self._log_objective.argmax()])
        except InputError:
            return False
        return level < len(self.nodes)


class SparseGrid:
    """A sparse-grid interpolant of a function of ξ, which `refine` makes more accurate.

    The *front* is the modes whose forward neighbours have not been tried. The root mean squares of
    their terms estimate the error, and the largest are refined first.

    Args:
        variables: The random variables.
        active: The positions of the variables that vary. The others stay at their medians.
        function: Takes n samples to n rows of values.
        norms: Takes each row of values to the norms of its parts, such as the fields of a solution.
            Each part is resolved relative to its own size.
        noise: The round-off of each part, where it is more than that of a formula.
        checks: A rule on which the result is compared with the function, since a function that is
            flat at the first nodes shows nothing on the front.
    """

    def __init__(
        self,
        variables: Variables,
        active: frozenset[int],
        function: Callable[[Array], Array],
        norms: Callable[[Array], Array] = np.abs,
        noise: Array | float = 0.0,
        checks: Rule | None = None,
    ) -> None:
        self._variables, self._function, self._norms = variables, function, norms
        self._noise, self._checks, self._overlooked = noise, checks, 0.0
        self._axes = {m: _Axis(variables.laws[m]) for m in sorted(active)}
        self._position: dict[Index, int] = {}
        self._surpluses: list[Array] = []
        self._sizes: dict[Index, Array] = {}
        self._front: set[Index] = set()
        self._unreachable: list[Index] = []
        self._origin = (0,) * len(variables)
        self._add([self._origin])
        self._add(self._forward(self._origin))

    def __len__(self) -> int:
        return len(self._position)

    def _scales(self) -> Array:
        """Return the size of each part, or ten times its standard deviation if that is less."""
        squares = np.square(list(self._sizes.values()))
        mean_square, variance = squares.sum(axis=0), squares[1:].sum(axis=0)
        return np.asarray(np.sqrt(np.minimum(mean_square, 100 * variance)))

    def _relative_sizes(self, indices: list[Index]) -> Array:
        """Return the size of each mode's term in each part, relative to that part's scale."""
        scales = self._scales()
        sizes = np.reshape([self._sizes[index] for index in indices], (-1, len(scales)))
        return np.asarray(sizes / np.maximum(scales, 1e-300))

    @property
    def _round_off(self) -> Array | float:
        return 2 * self._noise + _SURPLUS_ROUND_OFF * self._sizes.get(self._origin, 0.0)

    @cached_property
    def _checked_values(self) -> Array:
        assert self._checks is not None
        return self._function(self._checks.points)

    def _misfit(self) -> float:
        """Return the worst part's relative error on the `checks`, where the function is finite."""
        if self._checks is None:
            return 0.0
        indices, errors = np.array(list(self._position)), []
        for part in self._checks.parts(256):
            newton = np.ones((len(part), len(self)))
            for m, axis in self._axes.items():
                modes = np.flatnonzero(indices[:, m])
                newton[:, modes] *= axis.newton(part.points[:, m])[:, indices[modes, m]]
            # A few surpluses at a time, since they may be whole solutions.
            runs = (slice(first, first + 64) for first in range(0, len(self), 64))
            errors.append(sum(newton[:, run] @ np.array(self._surpluses[run]) for run in runs))
        sizes = np.nan_to_num(self._norms(np.vstack(errors) - self._checked_values), posinf=0.0)
        misfit = np.sqrt(self._checks.weights @ np.square(sizes))
        misfit = np.where(misfit > _ROUND_OFF_AMPLIFICATION * self._round_off, misfit, 0.0)
        return float((misfit / np.maximum(np.hypot(self._scales(), misfit), 1e-300)).max())

    @property
    def error(self) -> float:
        """The estimated relative error in the mean-square norm, of the worst part."""
        return max(self._front_error(), self._overlooked)

    def _front_error(self) -> float:
        sizes = self._relative_sizes([*sorted(self._front), *self._unreachable])
        return float(linalg.norm(sizes, axis=0, check_finite=False).max())

    def _below(self, index: Index, table: Callable[[_Axis, int], Array]) -> tuple[list[int], Array]:
        """Return the positions of all β ≤ index, with Π_m table(axis m, index_m)[β_m] for each."""
        positions = [self._position[lower] for lower in product(*(range(k + 1) for k in index))]
        weights = np.ones(1)
        for m, level in enumerate(index):
            if level:
                weights = np.outer(weights, table(self._axes[m], level)[: level + 1]).ravel()
        return positions, weights

    def _add(self, indices: list[Index]) -> None:
        """Evaluate the function at the nodes of these modes, and put them on the front."""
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
            sizes = self._norms(np.array(self._surpluses[-len(batch) :]))
            for index, size in zip(batch, sizes, strict=True):
                norms = [self._axes[m].norms[k] for m, k in enumerate(index) if k]
                self._sizes[index] = np.where(size <= self._round_off, 0.0, size * np.prod(norms))
        self._front.update(indices)

    def _forward(self, index: Index) -> list[Index]:
        """Take a mode off the front, and return its children whose parents have all left it."""
        self._front.remove(index)
        found = []
        for m, axis in self._axes.items():
            child = (*index[:m], index[m] + 1, *index[m + 1 :])
            parents = ((*child[:n], k - 1, *child[n + 1 :]) for n, k in enumerate(child) if k)
            if axis.law.atoms and child[m] == len(axis.law.atoms):
                continue  # Every value is a node, so nothing is left out.
            if not axis.reaches(child[m]):
                self._unreachable.append(index)
            elif child not in self._position and all(
                parent in self._position and parent not in self._front for parent in parents
            ):
                found.append(child)
        return found

    def refine(self, tolerance: float, most: int) -> None:
        """Add the modes that matter most, until the error or the number of modes is reached."""
        while True:
            self._follow_front(tolerance, most)
            misfit = self._misfit()
            self._overlooked = misfit * (
                misfit > _FRONT_ERROR_SLACK * max(self._front_error(), tolerance)
            )
            if not (self._overlooked and self._front and len(self) < most):
                return
            self._widen(min(len(self) // 2, most - len(self)))

    def _widen(self, count: int) -> None:
        """Add about `count` modes whatever their size, first those with fewest modes below."""
        children: list[Index] = []
        for index in sorted(self._front, key=lambda own: (math.prod(k + 1 for k in own), own)):
            children += self._forward(index)
            if len(children) > count:
                break
        self._add(children)

    def _follow_front(self, tolerance: float, most: int) -> None:
        while self._front and tolerance < self._front_error() < np.inf and len(self) < most:
            front = sorted(self._front)
            sizes = dict(zip(front, self._relative_sizes(front).max(axis=1).tolist(), strict=True))
            ranked = sorted(front, key=lambda index: -sizes[index])
            children: list[Index] = []
            for index in ranked:
                if len(children) >= 16 and sizes[index] < 0.5 * sizes[ranked[0]]:
                    break
                children += self._forward(index)
                if len(self) + len(children) >= most:
                    break
            self._add(children)

    def expansion(self) -> tuple[Basis, Array]:
        """Return the basis of the modes so far, and the coefficients, of shape (values, n_ψ)."""
        rows, values, pointers = [], [], [0]
        for index in self._position:
            positions, weights = self._below(index, lambda axis, k: axis.in_chaos[:, k])
            rows += positions
            values.append(weights)
            pointers.append(len(rows))
        shape = len(self), len(self)
        newton_to_chaos = sparse.csc_array((np.concatenate(values), rows, pointers), shape=shape)
        basis = Basis(self._variables, np.array(list(self._position)))
        return basis, (newton_to_chaos @ np.array(self._surpluses)).T
