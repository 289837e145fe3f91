"""A stored expansion, for users."""

from os import PathLike
from typing import Any

from slspg.arguments import require
from slspg.results.reader import Results
from slspg.solvers.surrogate.expansion import Expansion
from slspg.stack import require_firedrake


def load(
    folder: str | PathLike[str],
    method: str | None = None,
    degree: int | None = None,
    *,
    space: Any = None,
) -> Expansion:
    """A stored expansion, whole, with the free nodes sorted by z, then y, then x.

    Of the runs that match `method` and `degree`, it is the last one with the largest basis. Given
    the Firedrake `space` of the solve, its fields are functions there, and the call is collective.
    """
    require(folder, str | PathLike, "the path of a results folder", "folder")
    require(method, str | None, "a method's name. A function space goes in space=", "method")
    results = Results(folder)
    run = results.find(method, degree)
    if space is None:
        return run.expansion(results.variables)
    require_firedrake()
    from slspg.results.on_space import on_space

    return on_space(results, run, space)
