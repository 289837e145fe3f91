"""Classifies a user's constants and functions, and gives them other values temporarily."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import numpy as np

from slspg.solvers.runtime import parallel


def is_in_real_space(coefficient: Any) -> bool:
    """Return whether this is a function on Firedrake's space "R", which serves as a constant."""
    return isinstance(coefficient, fd.Function) and coefficient.ufl_element().family() == "Real"


def is_constant(given: Any) -> bool:
    return isinstance(given, fd.Constant) or is_in_real_space(given)


def views_of(function: Any, whole: Any) -> dict[Any, Any]:
    """Return the fields and components that share a function's values, as in `w.sub(0)`.

    Each is mapped to the same part of `whole`, which is an expression on the function's space.
    """
    space = function.function_space()
    if len(space) > 1:
        parts = fd.split(whole)
    elif space.rank:
        parts = (
            [whole[at] for at in np.ndindex(*space.shape)] if space.shape == whole.ufl_shape else []
        )
    else:
        return {}
    found: dict[Any, Any] = {}
    for k, part in enumerate(parts):
        found |= {function.sub(k): part} | views_of(function.sub(k), part)
    return found


@contextmanager
def holding(item: Any, other: Any) -> Iterator[None]:
    """Give a constant, function or cofunction the values of `other`, within the block."""
    dats, others = ([x.dat] if is_constant(x) else list(x.dat) for x in (item, other))
    pairs = [
        (dat, new.data_ro.reshape(dat.data_ro.shape)) for dat, new in zip(dats, others, strict=True)
    ]
    is_same = all(np.array_equal(dat.data_ro, values) for dat, values in pairs)
    # Even a write of the same values would make Firedrake drop what it has derived from them.
    if is_same if is_constant(item) else parallel.everywhere(item.comm, is_same):
        pairs = []
    before = [(dat, dat.data_ro.copy()) for dat, _ in pairs]
    try:
        for dat, values in pairs:
            dat.data[...] = values
        yield
    finally:
        for dat, values in before:
            dat.data[...] = values
