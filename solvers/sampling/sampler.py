"""A system at the points of a rule, a batch at a time."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
from scipy import sparse

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.rules.adaptive import Rule
from slspg.solvers.chaos.rules.samples import SampleRules
from slspg.solvers.errors import InputError
from slspg.solvers.linalg.matrix_stack import MatrixStack
from slspg.solvers.model.assembled import Model
from slspg.solvers.model.field_maps import FieldMap, field_columns
from slspg.solvers.model.matrices import MatrixSampler
from slspg.solvers.model.system import MOST_BATCH_NUMBERS, MOST_BATCH_POINTS, FieldTerm, Term, Terms
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.checkpoint import Entry
from slspg.solvers.runtime.memory import memory_per_rank
from slspg.solvers.runtime.timing import Store, logged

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

    def __init__(self, model: Model) -> None:
        self.model, self._system, comm = model, model.system, model.comm
        self.matrix = self._sampler_of(self._system.matrix)
        numbers = parallel.longest(comm, len(self.matrix.pattern.columns) + self._system.n_local)
        self.width = int(np.clip(MOST_BATCH_NUMBERS // numbers // 16 * 16, 16, MOST_BATCH_POINTS))
        self._room = int(KEPT_SHARE * memory_per_rank(comm) / (8 * numbers * self.width))
        self._load_maps = {
            term: FieldMap(model, term, term.by_point(), 1, np.asarray, self._system.n_local)
            for term in self._system.load
            if isinstance(term, FieldTerm) and term.by_point
        }
        self._kept_rules: Hashable = None
        self._kept: Store = {}

    def _sampler_of(self, terms: Terms[sparse.csr_array]) -> MatrixSampler:
        return MatrixSampler(self.model, terms)

    @classmethod
    def of(cls, model: Model) -> Self:
        """The one that all the runs share. It is of the class that asks first."""
        return model.kept("sampler", "assemble", lambda: cls(model))

    def vectors(self, terms: Terms[Array], points: Array, length: int) -> Array:
        found = np.zeros((length, len(points)))
        for term in terms:
            if isinstance(term, Term):
                found += np.outer(self.model.assembled(term), term.factor(points))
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
        self.model.checkpoint.poll()
        if prescribed is None:
            prescribed = np.zeros((self._system.n_prescribed, len(points)))
        values, products = np.vstack([free, prescribed]), []
        for term in self._system.outputs:
            if isinstance(term, Term):
                product = self.model.assembled(term) @ values
            else:
                pairs = zip(term.field(points), values.T, strict=True)
                product = np.column_stack([term.assemble(c) @ column for c, column in pairs])
            products.append(product * term.factor(points))
        if is_whole:
            products.append(self.vectors(self._system.offsets, points, len(products[0])))
        return parallel.total(self.model.comm, sum(products))

    @logged("Sample")
    def batch(self, rule: Rule) -> Batch:
        self.model.checkpoint.poll()
        system, points = self._system, rule.points
        matrices, lifted = self.matrix(
            points, self.prescribed(points) if system.prescribed else None
        )
        loads = self.vectors(system.load, points, system.n_local) - lifted
        self.require_finite(points, matrices.values, loads)
        return Batch(rule, matrices, loads)

    def require_finite(self, points: Array, *blocks: Array) -> None:
        sums = parallel.total(self.model.comm, sum(np.ones(len(b)) @ b for b in blocks))
        if not np.isfinite(sums).all():
            where = self._system.variables.describe(points[np.isfinite(sums).argmin()])
            raise InputError(f"A or b is not finite (it has a NaN or an infinity) at {where}")

    def batches(self, rule: Rule) -> Iterator[Batch]:
        """Those of a rule that is used once."""
        ledger = self.model.ledger
        for part in rule.parts(self.width):
            yield ledger.timed("assemble", partial(self.batch, part))

    def total(self, name: str, rule: Rule, work: Callable[[Batch], Entry]) -> Entry:
        """The sums of `work` over the batches of a rule, as in `Checkpoint.total`."""
        return self.model.checkpoint.total(
            name, rule, self.width, lambda part: work(next(self.batches(part)))
        )

    def fitting_batches(self, rules: SampleRules) -> Iterator[Batch]:
        """Those of the fitting rule. As many as fit are kept, until other rules are asked for."""
        if rules.key != self._kept_rules:
            self._kept_rules, self._kept = rules.key, {}
        for k, part in enumerate(rules.fitting.parts(self.width)):
            store = self._kept if k < self._room else {}
            yield self.model.ledger.kept(store, k, "assemble", partial(self.batch, part))
