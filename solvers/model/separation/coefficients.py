"""A coefficient c(x, ξ) at single places x, and the range of ξ over which a system matters."""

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


def at_place(field: FormulaField, comm: MPI.Intracomm, rank: int, place: int) -> Formula:
    """c(x, ·) at one of a rank's places."""
    own = [float(array[place]) for array in field.arrays.values()] if comm.rank == rank else None
    values = dict(zip(field.arrays, comm.bcast(own, rank), strict=True))
    return field.formula.replace_leaves(
        lambda leaf: number(values[leaf.value]) if leaf.op == "spatial" else leaf
    )


def pieces(field: FormulaField, count: int) -> Iterator[tuple[int, FormulaField]]:
    """The field on runs of its places, small enough to evaluate at `count` points at once."""
    size = max(100, 100_000 // count)
    for first in range(0, field.n_points, size):
        arrays = {key: array[first : first + size] for key, array in field.arrays.items()}
        yield first, FormulaField(field.formula, arrays)


def lowest_points(
    field: FormulaField, comm: MPI.Intracomm, points: Array, merits: Callable[[Array], Array]
) -> list[Formula]:
    """c(x, ·) at the place where each row of `merits(c at the points)` is lowest. NaN is lowest."""
    found = []
    for first, piece in pieces(field, len(points)):
        with np.errstate(all="ignore"):
            values = np.nan_to_num(merits(piece(points)), nan=-np.inf, neginf=-np.inf)
        places = values.argmin(axis=1)
        found.append([(values[k, p], comm.rank, first + int(p)) for k, p in enumerate(places)])
    candidates = [piece for pieces_of_rank in comm.allgather(found) for piece in pieces_of_rank]
    chosen = dict.fromkeys(min(column)[1:] for column in zip(*candidates, strict=True))
    return list(dict.fromkeys(at_place(field, comm, *place) for place in chosen))


def extremes(field: FormulaField, comm: MPI.Intracomm, variables: Variables) -> list[Formula]:
    """c(x, ·) at the places where it is largest and smallest, in either tail."""
    points = variables.from_normal(np.outer([-3.0, 3.0], np.ones(len(variables))))
    return lowest_points(field, comm, points, lambda c: np.vstack([np.abs(c), -np.abs(c)]))


def representatives(terms: Terms[Any], system: ParameterizedSystem) -> list[Formula]:
    """Scalars that grow and decay as the terms do."""
    found = []
    for term in terms:
        field = term.field if isinstance(term, FieldTerm) else None
        places = (
            extremes(field, system.comm, system.variables)
            if isinstance(field, FormulaField)
            else [ONE]
        )
        found += [term.factor * place for place in places]
    return found


def windows(system: ParameterizedSystem, degrees: Sequence[int] | Array) -> list[Window]:
    """Where each variable matters to any of the methods or their errors."""
    matrix = representatives(system.matrix, system)
    load, prescribed = (representatives(t, system) for t in (system.load, system.prescribed))
    outputs = representatives([*system.outputs, *system.offsets], system)

    def growth(points: Array) -> Array:
        """Scalars that grow as A, b, u and Fu do, and their squares."""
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
