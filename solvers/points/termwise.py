"""A separated linear problem at samples, with one solve for all that differ only by scalars."""

from collections.abc import Callable

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import ONE, Formula, evaluate
from slspg.solvers.chaos.formulas.structure import polynomial_degree
from slspg.solvers.chaos.rules.tensor import FEW_VARIABLES
from slspg.solvers.linalg.kernels import LANES
from slspg.solvers.linalg.norms import FieldNorms, round_off
from slspg.solvers.model.model import Model
from slspg.solvers.model.separation.separated import Separated, SeparatedTerm, are_alike
from slspg.solvers.points.linear import BlockSolver, NearbyFactor
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.checkpoint import REMEMBERED_NUMBERS, SampleTable, digest_of_rows
from slspg.solvers.settings import EXACT_RTOL

# The matrices that are factorised together have about so many entries, which stay in the cache.
_BATCH_ENTRIES = 2e6


class TermwiseSolver:
    """Solves for u(ξ) = Σ_g factors[g](ξ)·w_g(ξ), where the w_g are smooth wherever A is.

    `separated_at(points)` holds at those samples. With `functionals` Q, it finds Qᵀu instead,
    by solves with Aᵀ, and rank 0 holds it.

    `centre` is a sample near the medians. `noise` is the round-off of the w_g there, in each of the
    `norms`, with a row for each g. `name` says what it finds, for the model's checkpoint.
    """

    def __init__(
        self,
        model: Model,
        separated_at: Callable[[Array], Separated],
        functionals: Array | None = None,
    ) -> None:
        self.model, self.separated_at, self._functionals = model, separated_at, functionals
        self._many = len(model.variables) > FEW_VARIABLES
        self.centre = model.centre
        self.central = separated_at(self.centre)
        self.factors = list(dict.fromkeys(self._split(p)[0] for p in self.central.loads().parts))
        self.length, self.norms = model.system.n_local, model.norms
        self.name = "u"
        if functionals is not None:
            self.name = f"u in {digest_of_rows(model.comm, functionals)}"
            self.length = functionals.shape[1] * (model.comm.rank == 0)
            self.norms = FieldNorms(model.comm, np.ones((1, self.length)))
        self._known: dict[bytes, Array] = {}
        bounds = model.bounds if functionals is None else None
        self._table = SampleTable(model.checkpoint, self.name, bounds)
        self._nearby = NearbyFactor(model)
        stack = self.central.matrices().stack
        entries = parallel.total(model.comm, len(stack.values))
        lanes = LANES * model.comm.size
        batch = (
            int(np.clip(_BATCH_ENTRIES // (entries * lanes), 1, 4 if self._many else 32)) * lanes
        )
        self.batch = max(1, min(batch, model.spatial(stack).capacity))
        longest = parallel.longest(model.comm, self.length * len(self.factors))
        self._room = int(REMEMBERED_NUMBERS / longest)
        self.noise = self._solve_at_centre()

    def _split(self, part: SeparatedTerm[None]) -> tuple[Formula, Formula]:
        # With many variables, a vector for each term of an affine load would cost too much.
        if self._many and polynomial_degree(part.outer) in (0, 1):
            return ONE, part.factor
        return part.outer, part.inner

    @property
    def inner_factors(self) -> list[Formula]:
        """The functions of ξ that the w_g depend on."""
        of_loads = [self._split(part)[1] for part in self.central.loads().parts]
        return [*self.central.matrices().factors, *of_loads]

    def _sides(self, separated: Separated, inner: Array) -> list[Array]:
        """Return the right-hand side of each w_g, with a column for each sample."""
        loads = separated.loads()
        owners = np.array([self.factors.index(self._split(part)[0]) for part in loads.parts])
        return [
            loads.columns[:, owners == g] @ inner[:, owners == g].T
            for g in range(len(self.factors))
        ]

    def _solve_at_centre(self) -> Array:
        """Refuse a singular A, keep the solutions, and give their round-off."""
        sizes, (key,) = self._identify(self.centre)
        theta, inner = self._weights(self.central, self.centre, sizes)
        stack = self.central.matrices().stack
        values = stack.values @ theta.T
        solver = self.model.spatial(stack).solver(values, EXACT_RTOL)
        parts = solver.solve(np.hstack(self._sides(self.central, inner)))
        noise = round_off(stack.pattern, values, solver.solve, parts) / sizes
        noise += 0 if solver.is_exact else EXACT_RTOL * np.abs(parts) / sizes
        solver.destroy()
        if (q := self._functionals) is not None:
            both = parallel.total(self.model.comm, np.array([q.T @ parts, abs(q).T @ noise]))
            parts, noise = both[:, : self.length]
        self._known[key] = parts.T
        return np.sqrt(self.norms.squares(noise)).T

    def _solve(self, points: Array, sizes: Array) -> Array:
        """Return the scaled w_g at a batch of samples. With functionals, every rank has them."""
        separated = self.separated_at(points)
        theta, inner = self._weights(separated, points, sizes)
        stack, sides = separated.matrices().stack, self._sides(separated, inner)
        matrices = stack.mixed((theta[:1] if are_alike(theta) else theta).T)
        # A matrix's own factor serves all its loads, and a nearby one would iterate for each.
        nearby = self._nearby if len(sides) == 1 else None
        solver = BlockSolver(self.model, matrices, nearby, keeps_factors=True)
        if self._functionals is None:
            found = np.array([solver.solve(side) for side in sides])
        else:
            columns = (np.repeat(q[:, None], len(theta), axis=1) for q in self._functionals.T)
            adjoints = [solver.solve(column, steps="T") for column in columns]
            found = np.einsum("rik,gik->grk", adjoints, sides)
            found = parallel.total(self.model.comm, found)
        solver.release()
        return np.asarray(np.moveaxis(found, 2, 0))

    def _weights(self, separated: Separated, points: Array, sizes: Array) -> tuple[Array, Array]:
        """Return the θ_l/‖A‖, and the loads' smooth factors."""
        theta = evaluate(separated.matrices().factors, points) / sizes[:, None]
        return theta, evaluate([self._split(part)[1] for part in separated.loads().parts], points)

    def _identify(self, points: Array) -> tuple[Array, list[bytes]]:
        """Return ‖A‖, and a key that equal solves share."""
        if self._many:
            return np.ones(len(points)), [point.tobytes() for point in points]
        sizes = self.central.matrices().norm(points)
        theta, inner = self._weights(self.central, points, sizes)
        # Each weight is rounded by its own size: the least may be all that a field depends on.
        mantissas, exponents = np.frexp(theta)
        rounded = np.ldexp(np.round(mantissas, 14), exponents)
        return sizes, [row.tobytes() for row in np.hstack([rounded, inner])]

    def scaled_parts(self, points: Array, keep: bool = True) -> tuple[Array, Array]:
        """Return ‖A(ξ)‖·w_g(ξ), of shape (n, groups, length), and the norms ‖A(ξ)‖.

        With many variables, 1 stands for each norm. Without `keep`, the solutions are not kept in
        memory here, since the caller holds them.
        """
        sizes, keys = self._identify(points)
        unknown = [k for k, key in enumerate(keys) if key not in self._known]
        fresh = {
            keys[unknown[k]]: parts[:, : self.length] * sizes[unknown[k]]
            for k, parts in self._table.recall(points[unknown]).items()
        }
        new = list({keys[k]: k for k in unknown if keys[k] not in fresh}.values())
        has_room = len(self._known) + len(fresh) + len(new) <= self._room
        for first in range(0, len(new), self.batch):
            self.model.checkpoint.poll()
            rows = new[first : first + self.batch]
            solved = self._solve(points[rows], sizes[rows])
            fresh.update(zip((keys[k] for k in rows), solved[:, :, : self.length], strict=True))
            # What memory cannot hold would fill the disk too, so callers keep sums of that.
            if has_room or not keep:
                self._table.record(points[rows], solved / sizes[rows, None, None])
        if keep and has_room:
            self._known.update(fresh)
        found = np.empty((len(points), len(self.factors), self.length))
        for k, key in enumerate(keys):
            found[k] = fresh[key] if key in fresh else self._known[key]
        return found, sizes

    def part_norms(self, parts: Array) -> Array:
        """Return the norms, of shape (..., groups, fields), of an array (..., groups, length)."""
        squares = np.square(parts) @ self.norms.weights.T
        return np.sqrt(parallel.total(self.model.comm, squares))

    def __call__(self, points: Array) -> Array:
        """Return u, with a column for each sample."""
        parts, sizes = self.scaled_parts(points)
        return np.asarray(
            np.einsum(
                "kgi,kg->ik", parts, evaluate(self.factors, points) / sizes[:, None], order="C"
            )
        )
