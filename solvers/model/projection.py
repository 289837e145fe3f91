"""The system Wᵀ·R(Q·y) = 0 of any problem on a subspace Q, tested by the columns of W."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from slspg.solvers.arrays import Array
from slspg.solvers.linalg.dense import dense
from slspg.solvers.linalg.matrix_stack import MatrixStack
from slspg.solvers.model.assembled import AssembledSystem
from slspg.solvers.model.system import ParameterizedSystem, States, Term, Terms
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.exchange import times


def with_every_entry(rows: Array) -> sparse.csr_array:
    """Return dense rows as a sparse array that keeps their zeros, so all have one pattern."""
    height, width = rows.shape
    csr = rows.ravel(), np.tile(np.arange(width), height), width * np.arange(height + 1)
    return sparse.csr_array(csr, rows.shape)


class _Projection:
    """The maps between the two systems. It is also the `Nonlinear` Wᵀ·N(Q·y) of the small one."""

    def __init__(self, model: AssembledSystem, trial: Array, test: Array) -> None:
        self._model, self._system, self._comm = model, model.system, model.comm
        self._trial, self._test = np.ascontiguousarray(trial), test
        bounds = parallel.even_ranges(trial.shape[1], model.comm.size)
        self.own = slice(*bounds[model.comm.rank : model.comm.rank + 2])
        self.n_local = int(self.own.stop - self.own.start)
        self._lifts = model.lifts_values()
        if pattern := model.system.pattern:
            self._pattern = model.stack([pattern().sorted_indices()]).pattern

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
        entries = self._system.nonlinear.jacobians(self._whole(at))
        stacks = (MatrixStack(self._pattern, values[:, None]) for values in entries.T)
        return np.column_stack([self.tested(stack.times(self._trial)).ravel() for stack in stacks])


def projected_system(model: AssembledSystem, trial: Array, test: Array) -> ParameterizedSystem:
    """Return the system of `Model.projected`. It has the same prescribed nodes and outputs."""
    system, small = model.system, _Projection(model, trial, test)

    def mapped(terms: Terms[Any], linear: Callable[[Any], Any]) -> Terms[Any]:
        def image(assemble: Callable[..., Any], *values: Array) -> Any:
            return linear(assemble(*values))

        return [
            replace(term, assemble=partial(image, partial(model.assembled, term)))
            if isinstance(term, Term)
            else replace(term, assemble=partial(image, term.assemble), by_point=None)
            for term in terms
        ]

    zeros = partial(with_every_entry, np.zeros((small.n_local, trial.shape[1])))
    return replace(
        system,
        n_local=small.n_local,
        matrix=mapped(system.matrix, small.matrix),
        mass=mapped(system.mass, small.matrix),
        load=mapped(system.load, small.tested),
        start=mapped(system.start, small.coordinates),
        outputs=mapped(system.outputs, small.outputs),
        rate_outputs=mapped(system.rate_outputs, small.outputs),
        nonlinear=system.nonlinear and small,
        pattern=system.pattern and zeros,
        complete=small.complete,
        move_to=small.move_to,
        space=None,
        layout=None,
        matrix_entries=None,
        snapshot=None,
        diagnose=None,
        advice_if_singular="Set solve.rank to 'full'",
    )
