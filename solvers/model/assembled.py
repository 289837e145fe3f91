"""The assembled terms and analysed patterns of a system, which all its runs share."""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import Formula, evaluate
from slspg.solvers.chaos.formulas.probe import Probe, typical_points
from slspg.solvers.chaos.formulas.separation import univariate_products
from slspg.solvers.chaos.polynomials.products import ProductMoments
from slspg.solvers.chaos.polynomials.projection import has_short_expansion
from slspg.solvers.errors import InputError
from slspg.solvers.linalg.matrix_stack import MatrixStack
from slspg.solvers.linalg.norms import FieldNorms
from slspg.solvers.linalg.pattern import Pattern
from slspg.solvers.model.system import FieldTerm, ParameterizedSystem, Term, fields_of
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.checkpoint import Checkpoint
from slspg.solvers.runtime.timing import Ledger, Store
from slspg.solvers.spatial import Spatial

T = TypeVar("T")


class AssembledSystem:
    """A system whose fixed terms are each assembled once, and whose patterns are analysed once.

    Args:
        system: The problem as its maker stated it.
        ledger: What times the work, if that is shared with another system.
        takes_options: Whether the user's `-spatial_*` options are meant for these matrices.

    Attributes:
        bounds: Rank r has the free rows from bounds[r] up to bounds[r + 1].
        centre: A row of coordinates near the medians, at which no symmetry hides anything.
        conditions: Functions of ξ that are positive wherever the problem makes sense.
    """

    def __init__(
        self, system: ParameterizedSystem, ledger: Ledger | None = None, takes_options: bool = True
    ) -> None:
        self.system, self.comm, self.variables = system, system.comm, system.variables
        self.bounds = parallel.ranges(system.comm, system.n_local)
        self.ledger, self.takes_options = ledger or Ledger(), takes_options
        self.checkpoint = Checkpoint()
        self._store: Store = {}
        self._is_warm = False
        self._patterns: list[Pattern] = []
        self.centre = system.coordinates.from_normal(np.full((1, len(system.coordinates)), 0.3))
        self.conditions: list[Formula] = []
        self.has_fields = bool(fields_of(system.all_terms))

    def warm_up(self) -> None:
        """Compile the forms, once. Compiling is no part of a run's time, so it is not recorded."""
        if not self._is_warm:
            self.system.warm_up()
            self._is_warm = True

    def release(self) -> None:
        """Free all that is kept. Much of it refers back to this object, and would outlive it."""
        self._store.clear()

    def admits(self, samples: Array) -> Array:
        """Return, for each sample, whether all the positivity conditions hold there."""
        return np.asarray((evaluate(self.conditions, samples) > 0).all(axis=1))

    def kept(self, key: Hashable, category: str, work: Callable[[], T]) -> T:
        return self.ledger.kept(self._store, key, category, work)

    def finite(self, value: T, key: str | None) -> T:
        numbers: Any = value
        numbers = numbers.data if sparse.issparse(value) else numbers
        if not parallel.everywhere(self.comm, np.isfinite(numbers).all()):
            raise InputError("is not finite everywhere (it gives NaN or infinity)", key)
        return value

    def assembled(self, term: Term[T]) -> T:
        return self.kept(term, "assemble", lambda: self.finite(term.assemble(), term.key))

    def lifts_values(self) -> bool:
        """Whether any prescribed value is not zero, so that A adds to the load."""
        terms = self.system.prescribed
        nonzero = [isinstance(t, FieldTerm) or self.assembled(t).any() for t in terms]
        return not parallel.everywhere(self.comm, not any(nonzero))

    def compact(self, term: Term[Any] | FieldTerm[Any]) -> None:
        """Keep only the nonzeros of an assembled matrix, if they are few."""
        matrix, cost = self._store[term]
        if np.count_nonzero(matrix.data) < matrix.nnz / 4:
            kept = np.flatnonzero(matrix.data)
            csr = matrix.data[kept], matrix.indices[kept], np.searchsorted(kept, matrix.indptr)
            self._store[term] = sparse.csr_array(csr, matrix.shape), cost

    def at_centre(self, term: Term[T] | FieldTerm[T]) -> T:
        """The term's value, with a field taken at `centre`."""
        if isinstance(term, Term):
            return self.assembled(term)
        return term.assemble(np.nan_to_num(term.field(self.centre)[0]))

    def stack(self, matrices: Sequence[sparse.csr_array]) -> MatrixStack:
        stack = MatrixStack.of(self.comm, self.bounds, matrices)
        for pattern in self._patterns:
            if pattern.matches(stack.pattern):
                return MatrixStack(pattern, stack.values)
        self._patterns.append(stack.pattern)
        return stack

    @cached_property
    def norms(self) -> FieldNorms:
        """The norms of a solution: one for each part of a mixed space.

        Matrices do not say which unknowns share a unit. So they get the ℓ² norm of the unknowns,
        and that of the equilibrated unknowns.
        """
        system = self.system
        if system.space is not None:
            numbers = system.space.field_numbers()
            count = parallel.longest(self.comm, numbers.max(initial=0) + 1)
            return FieldNorms(self.comm, np.equal.outer(np.arange(count), numbers).astype(float))
        points = typical_points(self.variables)
        sizes = [
            np.abs(term.factor(points)).mean() * abs(self.at_centre(term)) for term in system.matrix
        ]
        columns = self.stack([sum(sizes[1:], sizes[0])]).scaling(np.ones(1)).columns[:, 0]
        return FieldNorms(self.comm, np.array([np.ones(system.n_local), columns**-2.0]))

    def spatial(self, stack: MatrixStack) -> Spatial:
        kind = stack.pattern, stack.is_symmetric
        advice = self.system.advice_if_singular
        make = partial(Spatial, *kind, self.ledger, advice, self.takes_options, self.system.layout)
        return self.kept(kind, "factorise", make)

    def has_short_expansion(self, formula: Formula) -> bool:
        """Whether a few hundred modes give a function of ξ to all the digits that matter."""
        is_short = partial(has_short_expansion, self.variables, formula)
        return self.kept((has_short_expansion, formula), "expectations", is_short)

    def is_expandable(self, factor: Formula) -> bool:
        """Whether the non-separable parts of a factor have the expansions that `moments` needs."""
        rests = (rest for *_, rest in univariate_products(factor, Probe(self.variables)))
        return all(self.has_short_expansion(rest) for rest in rests if rest.variables)

    def moments(self) -> ProductMoments:
        return self.kept(ProductMoments, "expectations", lambda: ProductMoments(self.variables))


def shared(category: str) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Keep a method's results in `self.store`, and charge their time through `self.model`."""

    def decorate(method: Callable[..., T]) -> Callable[..., T]:
        def kept(self: Any, *arguments: Any, **keywords: Any) -> T:
            ledger: Ledger = self.model.ledger
            store, key = vars(self).setdefault("store", {}), (method, arguments, *keywords.items())
            return ledger.kept(store, key, category, lambda: method(self, *arguments, **keywords))

        kept.__doc__ = method.__doc__
        return kept

    return decorate
