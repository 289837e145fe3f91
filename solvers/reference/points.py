"""Solutions of the system at points ξ, which reuse factorisations and solves where they can."""

from collections.abc import Callable, Iterator

import numpy as np

from slspg.solvers import parallel
from slspg.solvers.chaos.common import Array
from slspg.solvers.chaos.formula import ONE, Formula, evaluate
from slspg.solvers.chaos.rules import FEW_VARIABLES
from slspg.solvers.chaos.structure import polynomial_degree
from slspg.solvers.kronecker import EXACT
from slspg.solvers.separated import Part, Separated
from slspg.solvers.spatial.factors import LANES
from slspg.solvers.workspace import Workspace

_CACHE_NUMBERS = 1e8
_BATCH_ENTRIES = 2e6


class PointSolver:
    """u(ξ) = Σ_g factors[g](ξ)·w_g(ξ), where the w_g are smooth wherever A is.

    `separated_at(points)` holds at those points. With `functionals` Q, it is Qᵀu that is found,
    by solves with Aᵀ, and rank 0 holds it.
    """

    def __init__(
        self,
        workspace: Workspace,
        separated_at: Callable[[Array], Separated],
        functionals: Array | None = None,
    ) -> None:
        self.workspace, self.separated_at, self._functionals = workspace, separated_at, functionals
        self._many = len(workspace.variables) > FEW_VARIABLES
        self.central = separated_at(
            workspace.variables.at_scores(np.full((1, len(workspace.variables)), 0.3))
        )
        self.factors = list(dict.fromkeys(self._split(p)[0] for p in self.central.loads().parts))
        self.length = workspace.system.n_local
        if functionals is not None:
            self.length = functionals.shape[1] * (workspace.comm.rank == 0)
        self._known: dict[bytes, Array] = {}
        stack = self.central.matrices().stack
        entries = parallel.total(workspace.comm, len(stack.values))
        lanes = LANES * workspace.comm.size
        batch = (
            int(np.clip(_BATCH_ENTRIES // (entries * lanes), 1, 4 if self._many else 32)) * lanes
        )
        self.batch = max(1, min(batch, workspace.spatial(stack).capacity))
        longest = parallel.longest(workspace.comm, self.length * len(self.factors))
        self._room = int(_CACHE_NUMBERS / longest)

    def _split(self, part: Part[None]) -> tuple[Formula, Formula]:
        # With many variables, a vector for each term of an affine load would cost too much.
        if self._many and polynomial_degree(part.outer) in (0, 1):
            return ONE, part.factor
        return part.outer, part.inner

    @property
    def variables(self) -> frozenset[int]:
        """Those that the w_g depend on."""
        inner = [self._split(part)[1] for part in self.central.loads().parts]
        return frozenset().union(*(f.variables for f in [*self.central.matrices().factors, *inner]))

    def _solve(self, separated: Separated, theta: Array, inner: Array) -> Array:
        stack, loads = separated.matrices().stack, separated.loads()
        same = np.ptp(theta, axis=0).max() <= 1e-14 * np.abs(theta).max()
        solver = self.workspace.spatial(stack).solver(
            stack.values @ (theta[:1] if same else theta).T, EXACT
        )
        owners = np.array([self.factors.index(self._split(part)[0]) for part in loads.parts])
        sides = [
            loads.columns[:, owners == g] @ inner[:, owners == g].T
            for g in range(len(self.factors))
        ]
        if self._functionals is None:
            found = np.array([solver.solve(side) for side in sides])
        else:
            columns = (np.repeat(q[:, None], len(theta), axis=1) for q in self._functionals.T)
            adjoints = [solver.solve(column, steps="T") for column in columns]
            found = np.einsum("rik,gik->grk", adjoints, sides)
            found = parallel.total(self.workspace.comm, found)[:, : self.length]
        solver.destroy()
        return np.asarray(np.moveaxis(found, 2, 0))

    def scaled_parts(self, points: Array, keep: bool = True) -> tuple[Array, Array]:
        """s(ξ)·w_g(ξ), of shape (n, groups, length), and s(ξ), the size of A."""
        found, sizes = (
            np.empty((len(points), len(self.factors), self.length)),
            np.empty(len(points)),
        )
        # Points with the same A up to its size, and the same smooth loads, share one solve.
        for run in _runs(len(points), self.batch if self._many else len(points)):
            separated = self.separated_at(points[run])
            matrices, parts = separated.matrices(), separated.loads().parts
            sizes[run] = matrices.size(points[run])
            theta = evaluate(matrices.factors, points[run]) / sizes[run, None]
            inner = evaluate([self._split(part)[1] for part in parts], points[run])
            rounded = np.round(theta * np.sqrt(np.diag(matrices.stack.gram)), 14)
            keys = [
                row.tobytes()
                for row in (points[run] if self._many else np.hstack([rounded, inner]))
            ]
            new = list({key: k for k, key in enumerate(keys) if key not in self._known}.values())
            fresh: dict[bytes, Array] = {}
            for rows in (new[batch] for batch in _runs(len(new), self.batch)):
                solved = self._solve(separated, theta[rows], inner[rows])
                fresh.update(zip((keys[k] for k in rows), solved, strict=True))
            found[run] = [fresh[key] if key in fresh else self._known[key] for key in keys]
            if keep and len(self._known) + len(fresh) <= self._room:
                self._known.update(fresh)
        return found, sizes

    def __call__(self, points: Array) -> Array:
        """u, with a column for each point."""
        parts, sizes = self.scaled_parts(points)
        return np.asarray(
            np.einsum(
                "kgi,kg->ik", parts, evaluate(self.factors, points) / sizes[:, None], order="C"
            )
        )


def _runs(count: int, size: int) -> Iterator[slice]:
    return (slice(first, first + size) for first in range(0, count, max(size, 1)))
