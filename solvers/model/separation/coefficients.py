"""A coefficient c(x, ξ) at single spatial points, and the range of ξ that matters to a system."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import ONE, Formula, evaluate, number
from slspg.solvers.chaos.laws.variables import Variables
from slspg.solvers.chaos.rules.adaptive import Window
from slspg.solvers.chaos.rules.tensor import axis_window
from slspg.solvers.model.system import (
    FieldTerm,
    FormulaField,
    ParameterizedSystem,
    SampledField,
    Terms,
)

# Nothing is known of how a sampled field grows, so its range is that of a higher degree.
_SAMPLED_MARGIN = 6


def at_spatial_point(field: FormulaField, comm: MPI.Intracomm, rank: int, index: int) -> Formula:
    """Return the formula c(x, ·) at the spatial point `index` of this `rank`."""
    own = [float(array[index]) for array in field.arrays.values()] if comm.rank == rank else None
    values = dict(zip(field.arrays, comm.bcast(own, rank), strict=True))
    return field.formula.replace_leaves(
        lambda leaf: number(values[leaf.value]) if leaf.op == "spatial" else leaf
    )


def spatial_blocks(field: FormulaField, count: int) -> Iterator[tuple[int, FormulaField]]:
    """Yield the field on blocks of its spatial points, each with the index of its first one.

    A block is small enough to evaluate at `count` samples at once.
    """
    size = max(100, 100_000 // count)
    for first in range(0, field.n_points, size):
        arrays = {key: array[first : first + size] for key, array in field.arrays.items()}
        yield first, FormulaField(field.formula, arrays)


def lowest_points(
    field: FormulaField, comm: MPI.Intracomm, points: Array, merits: Callable[[Array], Array]
) -> list[Formula]:
    """Return c(x, ·) at the spatial point where each row of `merits` is lowest.

    `merits` takes the values of c at the samples `points`. NaN counts as lowest.
    """
    found = []
    for first, block in spatial_blocks(field, len(points)):
        with np.errstate(all="ignore"):
            values = np.nan_to_num(merits(block(points)), nan=-np.inf, neginf=-np.inf)
        lowest = values.argmin(axis=1)
        found.append([(values[k, p], comm.rank, first + int(p)) for k, p in enumerate(lowest)])
    candidates = [block for of_rank in comm.allgather(found) for block in of_rank]
    chosen = dict.fromkeys(min(column)[1:] for column in zip(*candidates, strict=True))
    return list(dict.fromkeys(at_spatial_point(field, comm, *where) for where in chosen))


def extremes(field: FormulaField, comm: MPI.Intracomm, variables: Variables) -> list[Formula]:
    """Return c(x, ·) at the spatial points where it is largest and smallest, in either tail."""
    points = variables.from_normal(np.outer([-3.0, 3.0], np.ones(len(variables))))
    return lowest_points(field, comm, points, lambda c: np.vstack([np.abs(c), -np.abs(c)]))


def representatives(terms: Terms[Any], system: ParameterizedSystem) -> list[Formula]:
    """Return scalars that grow and decay as the terms do."""
    found = []
    for term in terms:
        field = term.field if isinstance(term, FieldTerm) else None
        scalars = (
            extremes(field, system.comm, system.variables)
            if isinstance(field, FormulaField)
            else [ONE]
        )
        found += [term.factor * scalar for scalar in scalars]
    return found


def windows(system: ParameterizedSystem, degrees: Sequence[int] | Array) -> list[Window]:
    """Return the range over which each variable matters to any method or to its errors."""
    matrix = representatives(system.matrix, system)
    load, prescribed = (representatives(t, system) for t in (system.load, system.prescribed))
    outputs = representatives([*system.outputs, *system.offsets], system)

    def growth(points: Array) -> Array:
        """Return scalars that grow as A, b, u and Fu do, and their squares."""
        a, f, g, functional = (
            np.abs(evaluate(part or [ONE], points)) for part in (matrix, load, prescribed, outputs)
        )
        largest_a, least_a = a.max(axis=1), np.where(a > 0, a, np.inf).min(axis=1)
        b = f.max(axis=1) + (largest_a * g.max(axis=1) if prescribed else 0)
        solutions, output = [b / largest_a, b / least_a], functional.max(axis=1)
        sizes = [1 + 0 * b, largest_a, b, *solutions, output, *(output * u for u in solutions)]
        return np.column_stack([largest_a, b, *np.square(sizes)])

    terms = (*system.matrix, *system.load, *system.prescribed)
    sampled = any(isinstance(t, FieldTerm) and isinstance(t.field, SampledField) for t in terms)
    return [
        axis_window(system.variables, m, int(degree), growth, True, _SAMPLED_MARGIN * sampled)
        for m, degree in enumerate(degrees)
    ]
