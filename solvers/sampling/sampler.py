"""A system at the points of a rule, a batch at a time."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
from scipy import sparse

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.adaptive import Rule
from slspg.solvers.chaos.point_rules import PointRules
from slspg.solvers.checkpoint import Piece
from slspg.solvers.errors import InputError
from slspg.solvers.linalg.matrix_stack import MatrixStack
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.memory import memory_per_rank
from slspg.solvers.runtime.timing import Store, logged
from slspg.solvers.sampling.matrices import MatrixSampler
from slspg.solvers.sampling.place_maps import PlaceMap, field_columns
from slspg.solvers.system import MOST_BATCH_NUMBERS, MOST_BATCH_POINTS, FieldTerm, Term, Terms
from slspg.solvers.workspace import Workspace

# Of a rank's memory. Batches beyond it are made again for each product.
KEPT_SHARE = 0.35


@dataclass(eq=False)
class Batch:
    """A(ξ_k) as the terms of `matrices`, and b(ξ_k) as the columns of `loads`, on a rule."""

    rule: Rule
    matrices: MatrixStack
    loads: Array

    def residuals(self, values: Array) -> Array:
        """b − A·u at each point, for u in the columns of `values`."""
        return np.asarray(self.loads - self.matrices.each_times(values))


class Sampler:
    """Every method is collective. Arrays have a column for each point."""

    def __init__(self, workspace: Workspace) -> None:
        self.workspace, self._system, comm = workspace, workspace.system, workspace.comm
        self.matrix = self._sampler_of(self._system.matrix)
        numbers = parallel.longest(comm, len(self.matrix.pattern.columns) + self._system.n_local)
        self.width = int(np.clip(MOST_BATCH_NUMBERS // numbers // 16 * 16, 16, MOST_BATCH_POINTS))
        self._room = int(KEPT_SHARE * memory_per_rank(comm) / (8 * numbers * self.width))
        self._load_maps = {
            term: PlaceMap(workspace, term, term.by_point(), 1, np.asarray, self._system.n_local)
            for term in self._system.load
            if isinstance(term, FieldTerm) and term.by_point
        }
        self._kept_rules: Hashable = None
        self._kept: Store = {}

    def _sampler_of(self, terms: Terms[sparse.csr_array]) -> MatrixSampler:
        return MatrixSampler(self.workspace, terms)

    @classmethod
    def of(cls, workspace: Workspace) -> Self:
        """The one that all the runs share. It is of the class that asks first."""
        return workspace.kept("sampler", "assemble", lambda: cls(workspace))

    def vectors(self, terms: Terms[Array], points: Array, length: int) -> Array:
        found = np.zeros((length, len(points)))
        for term in terms:
            if isinstance(term, Term):
                found += np.outer(self.workspace.assembled(term), term.factor(points))
            elif term in self._load_maps:
                found += self._load_maps[term](field_columns(term.field, points), points)
            else:
                columns = np.column_stack([term.assemble(c) for c in term.field(points)])
                found += columns * term.factor(points)
        return found

    def prescribed(self, points: Array) -> Array:
        return self.vectors(self._system.prescribed, points, self._system.n_prescribed)

    def outputs(self, points: Array, free: Array, prescribed: Array | None = None) -> Array:
        """F(ξ_k) times column k, on every rank. Offsets count only if `prescribed` values do."""
        is_whole = prescribed is not None
        self.workspace.checkpoint.poll()
        if prescribed is None:
            prescribed = np.zeros((self._system.n_prescribed, len(points)))
        values, products = np.vstack([free, prescribed]), []
        for term in self._system.outputs:
            if isinstance(term, Term):
                product = self.workspace.assembled(term) @ values
            else:
                pairs = zip(term.field(points), values.T, strict=True)
                product = np.column_stack([term.assemble(c) @ column for c, column in pairs])
            products.append(product * term.factor(points))
        if is_whole:
            products.append(self.vectors(self._system.offsets, points, len(products[0])))
        return parallel.total(self.workspace.comm, sum(products))

    @logged("Sample")
    def batch(self, rule: Rule) -> Batch:
        self.workspace.checkpoint.poll()
        system, points = self._system, rule.points
        matrices, lifted = self.matrix(
            points, self.prescribed(points) if system.prescribed else None
        )
        loads = self.vectors(system.load, points, system.n_local) - lifted
        self.require_finite(points, matrices.values, loads)
        return Batch(rule, matrices, loads)

    def require_finite(self, points: Array, *blocks: Array) -> None:
        sums = parallel.total(self.workspace.comm, sum(np.ones(len(b)) @ b for b in blocks))
        if not np.isfinite(sums).all():
            where = self._system.variables.describe(points[np.isfinite(sums).argmin()])
            raise InputError(f"A or b is not finite (it has a NaN or an infinity) at {where}")

    def batches(self, rule: Rule) -> Iterator[Batch]:
        """Those of a rule that is used once."""
        ledger = self.workspace.ledger
        for part in rule.parts(self.width):
            yield ledger.timed("assemble", partial(self.batch, part))

    def total(self, name: str, rule: Rule, work: Callable[[Batch], Piece]) -> Piece:
        """The sums of `work` over the batches of a rule, as in `Checkpoint.total`."""
        return self.workspace.checkpoint.total(
            name, rule, self.width, lambda part: work(next(self.batches(part)))
        )

    def fitting_batches(self, rules: PointRules) -> Iterator[Batch]:
        """Those of the fitting rule. As many as fit are kept, until other rules are asked for."""
        if rules.key != self._kept_rules:
            self._kept_rules, self._kept = rules.key, {}
        for k, part in enumerate(rules.fitting.parts(self.width)):
            store = self._kept if k < self._room else {}
            yield self.workspace.ledger.kept(store, k, "assemble", partial(self.batch, part))
