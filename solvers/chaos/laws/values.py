"""The variables' values as users give them, taken to samples in the standard coordinates."""

import warnings
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.laws.variables import Variables
from slspg.solvers.errors import AccuracyWarning, InputError

# A value may pass the end of its range by this much in t without a warning, since the map from ξ to
# t rounds.
ROUNDING = 1e-9


def _labelled(given: Any) -> list[tuple[Any, Any]] | None:
    """Return the labels of a dict, a table or a row with their values, or None if it has none.

    Tables are known by their attributes, so that pandas and its like need not be installed.
    """
    if isinstance(given, Mapping):
        return list(given.items())
    if fields := getattr(getattr(given, "dtype", None), "names", None):
        return [(name, given[name]) for name in fields]
    for attribute in ("column_names", "columns", "index"):
        if (labels := getattr(given, attribute, None)) is not None and not callable(labels):
            # A table that was given no names numbers its columns.
            is_numbered = all(isinstance(label, Integral) for label in labels)
            return None if is_numbered else [(label, given[label]) for label in labels]
    return None


def _has_names(row: Any) -> bool:
    return hasattr(row, "_fields") or _labelled(row) is not None


def in_order(variables: Variables, given: Any) -> Any:
    """Put named values in the variables' order along the last axis, and leave others unchanged."""
    if (labelled := _labelled(given)) is None:
        if isinstance(given, list | tuple) and given and _has_names(given[0]):
            return [in_order(variables, row) for row in given]
        # A named tuple may be a mere row, unless its fields are the variables.
        if isinstance(given, tuple) and set(getattr(given, "_fields", ())) >= set(variables.names):
            return [getattr(given, name) for name in variables.names]
        return given
    columns = {}
    for label, column in labelled:
        if (m := variables.position(label)) in columns:
            raise InputError(f"{variables.names[m]} is given twice")
        columns[m] = column
    if missing := [name for m, name in enumerate(variables.names) if m not in columns]:
        raise InputError(f"every variable needs a value: give one for {', '.join(missing)}")
    ordered = (np.asarray(columns[m], dtype=float) for m in range(len(variables)))
    return np.stack(np.broadcast_arrays(*ordered), axis=-1)


def points_at(variables: Variables, values: Any, *, single: bool = False) -> Array:
    """Convert the variables' values to samples in the standard coordinates.

    Args:
        variables: The n_ξ random variables.
        values: A row or n rows in the variables' order, or with their names: a dict, a data frame,
            a series or a structured array. A value outside its law's range gets a warning.
        single: Whether exactly one sample is expected. Without names it may then have any shape.

    Returns:
        Shape (n, n_ξ).
    """
    expected = f"expected a number for each variable ({', '.join(variables.names)})"
    try:
        if (given := in_order(variables, values)) is values and single:
            given = np.ravel(np.array(values, dtype=object))
        array = np.atleast_2d(np.asarray(given, dtype=float))
    except (TypeError, ValueError) as error:
        raise error if isinstance(error, InputError) else InputError(expected) from None
    if single and len(array) != 1:
        raise InputError("expected a single number for each variable")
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
