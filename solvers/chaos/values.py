"""The variables' values as users give them, taken to points in the standard coordinates."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.laws import Variables
from slspg.solvers.errors import AccuracyWarning, InputError

# By so much, in the standard coordinate, a value may round beyond the end of its range.
ROUNDING = 1e-9


def _in_order(variables: Variables, given: Mapping[Any, Any]) -> Array:
    columns = {variables.position(key): value for key, value in given.items()}
    if missing := [name for m, name in enumerate(variables.names) if m not in columns]:
        raise InputError(f"every variable needs a value: give one for {', '.join(missing)}")
    ordered = (np.asarray(columns[m], dtype=float) for m in range(len(variables)))
    return np.stack(np.broadcast_arrays(*ordered), axis=-1)


def points_at(variables: Variables, values: Any) -> Array:
    """From a row of values, rows of them, or a dict with a value or a list for each variable."""
    expected = f"expected a number for each variable ({', '.join(variables.names)})"
    try:
        given = _in_order(variables, values) if isinstance(values, Mapping) else values
        array = np.atleast_2d(np.asarray(given, dtype=float))
    except (TypeError, ValueError) as error:
        raise error if isinstance(error, InputError) else InputError(expected) from None
    if array.ndim != 2 or array.shape[1] != len(variables):
        raise InputError(f"{expected}, got shape {array.shape}")
    with np.errstate(all="ignore"):
        points = variables.standard(array)
    if not np.isfinite(points).all():
        row, column = np.argwhere(~np.isfinite(points))[0]
        raise InputError(f"{variables.names[column]} cannot be {array[row, column]}")
    lower, upper = np.transpose([law.support for law in variables.laws])
    for row, m in np.argwhere((points < lower - ROUNDING) | (points > upper + ROUNDING))[:1]:
        warnings.warn(
            f"{variables.names[m]} = {array[row, m]:g} is outside the range of "
            f"{variables.marginals[m]}, so the surrogate is extrapolated",
            AccuracyWarning,
            stacklevel=3,
        )
    return points
