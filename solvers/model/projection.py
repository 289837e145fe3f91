"""The system Wᵀ·R(Q·y) = 0 of any problem on a subspace Q, tested by the columns of W."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import ONE
from slspg.solvers.linalg.dense import dense
from slspg.solvers.linalg.matrix_stack import MatrixStack
from slspg.solvers.model.batch import Sampler
from slspg.solvers.model.system import (
    BatchedField,
    FieldTerm,
    ParameterizedSystem,
    States,
    Term,
    Terms,
    fields_of,
    variables_of,
)
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.exchange import times


def with_every_entry(rows: Array) -> sparse.csr_array:
    """Return dense rows as a sparse array that keeps their zeros, so all have one pattern."""
    height, width = rows.shape
    csr = rows.ravel(), np.tile(np.arange(width), height), width * np.arange(height + 1)
    return sparse.csr_array(csr, rows.shape)


class _Projection:
    """The maps between the two systems. It is also the `Nonlinear` Wᵀ·N(Q·y) of the small one."""

    def __init__(self, sampler: Sampler, trial: Array, test: Array) -> None:
        model = sampler.model
        self._sampler, self._system, self._comm = sampler, model.system, model.comm
        self._trial, self._test = np.ascontiguousarray(trial), test
        bounds = parallel.even_ranges(trial.shape[1], model.comm.size)
        self.own = slice(*bounds[model.comm.rank : model.comm.rank + 2])
        self.n_local = int(self.own.stop - self.own.start)
        self._lifts = model.lifts_values()

    def tested(self, block: Array) -> Array:
        """Return this rank's rows of Wᵀ times a vector or a block."""
        return parallel.total(self._comm, self._test.T @ block)[self.own]

    def coordinates(self, block: Array) -> Array:
        return parallel.total(self._comm, self._trial.T @ block)[self.own]

    def lifted(self, rows: Array) -> Array:
        return np.asarray(self._trial @ np.vstack(self._comm.allgather(rows)))

    def matrix(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """Return Wᵀ·A·Q, beside Wᵀ times the prescribed columns if those multiply anything."""
        n_x, rank = self._system.n_x, self._trial.shape[1]
        rows = self.tested(times(self._comm, matrix[:, :n_x], self._trial))
        if self._lifts:
            lifts = parallel.total(self._comm, (matrix[:, n_x:].T @ self._test).T)
            rows = np.hstack([rows, lifts[self.own]])
        found = with_every_entry(rows)
        found.resize((self.n_local, rank + self._system.n_nodes - n_x))
        return found

    def outputs(self, rows: Any) -> Array:
        rows = sparse.csr_array(rows) if sparse.issparse(rows) else rows
        free = parallel.total(self._comm, rows[:, : len(self._trial)] @ self._trial)
        return np.hstack([free[:, self.own], dense(rows[:, len(self._trial) :])])

    def complete(self, free: Array, prescribed: Array) -> tuple[Array, Array]:
        return self._system.completed(self.lifted(free), prescribed)

    def _whole(self, at: States) -> States:
        def lifted(values: Array) -> Array:
            return np.vstack([self.lifted(values[: self.n_local]), values[self.n_local :]])

        known = None if at.known is None else lifted(at.known)
        return replace(at, values=lifted(at.values), known=known)

    def move_to(self, at: States) -> None:
        self._system.move_to(self._whole(at))

    def vectors(self, at: States) -> Array:
        assert self._system.nonlinear is not None
        return self.tested(self._system.nonlinear.vectors(self._whole(at)))

    def jacobians(self, at: States) -> Array:
        assert self._system.nonlinear is not None
        return self._projected(self._system.nonlinear.jacobians(self._whole(at)))

    def _projected(self, entries: Array) -> Array:
        """Take the entries of some matrices A_k in the free columns to those of the Wᵀ·A_k·Q."""
        stack, rank = MatrixStack(self._sampler.matrix.pattern, entries), self._trial.shape[1]
        found = np.zeros((rank, len(stack) * rank))
        for rows, products in stack.products(self._trial):
            found += self._test[rows].T @ products.reshape(len(products), -1)
        own = parallel.total(self._comm, found)[self.own]
        return own.reshape(len(own), len(stack), rank).swapaxes(1, 2).reshape(-1, len(stack))

    def matrix_entries(self, points: Array) -> Array:
        return self._projected(self._sampler.matrix.at(points)[0].values)

    def loads(self, terms: Terms[Array], points: Array) -> Array:
        return self.tested(self._sampler.vectors(terms, points, self._system.n_local))

    def lifts(self, points: Array) -> Array:
        """Return what the prescribed values add to the load through A."""
        sampler, system = self._sampler, self._system
        prescribed = sampler.vectors(system.prescribed, points, system.n_prescribed)
        return -self.tested(sampler.matrix.lifted(sampler.matrix.at(points)[1], prescribed))


def projected_system(sampler: Sampler, trial: Array, test: Array) -> ParameterizedSystem:
    """Return the system of `Model.projected`. It has the same prescribed nodes and outputs."""
    model, system, small = sampler.model, sampler.model.system, _Projection(sampler, trial, test)

    def mapped(terms: Terms[Any], linear: Callable[[Any], Any]) -> Terms[Any]:
        def image(assemble: Callable[..., Any], *values: Array) -> Any:
            return linear(assemble(*values))

        return [
            replace(term, assemble=partial(image, partial(model.assembled, term)))
            if isinstance(term, Term)
            else replace(term, assemble=partial(image, term.assemble), by_point=None)
            for term in terms
        ]

    def batched(values: Callable[[Array], Array], terms: Terms[Any], assemble: Any) -> Terms[Any]:
        return (
            [FieldTerm(ONE, BatchedField(values, variables_of(terms)), assemble)] if terms else []
        )

    def square(entries: Array) -> sparse.csr_array:
        return with_every_entry(entries.reshape(small.n_local, trial.shape[1]))

    # What does not separate is projected at the samples themselves, a batch at a time.
    fields = [term for term in system.load if isinstance(term, FieldTerm)]
    load = [
        *mapped([term for term in system.load if term not in fields], small.tested),
        *batched(partial(small.loads, fields), fields, np.array),
    ]
    matrix, is_batched = mapped(system.matrix, small.matrix), bool(fields_of(system.matrix))
    if is_batched:
        matrix = batched(small.matrix_entries, system.matrix, square)
        lifted = [*system.matrix, *system.prescribed] if model.lifts_values() else []
        load += batched(small.lifts, lifted, np.array)
    return replace(
        system,
        n_local=small.n_local,
        matrix=matrix,
        mass=mapped(system.mass, small.matrix),
        load=load,
        start=mapped(system.start, small.coordinates),
        outputs=mapped(system.outputs, small.outputs),
        rate_outputs=mapped(system.rate_outputs, small.outputs),
        nonlinear=system.nonlinear and small,
        pattern=partial(square, np.zeros(small.n_local * trial.shape[1])),
        complete=small.complete,
        move_to=small.move_to,
        space=None,
        layout=None,
        matrix_entries=small.matrix_entries if is_batched else None,
        snapshot=None,
        diagnose=None,
        advice_if_singular="Set solve.rank to 'full'",
    )
