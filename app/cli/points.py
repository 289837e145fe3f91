"""Reads samples of the variables from a file, and checks them against the distributions."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.laws.values import ROUNDING
from slspg.solvers.chaos.laws.variables import Variables
from slspg.solvers.errors import AccuracyWarning, InputError
from slspg.tables.columns import read_columns


def read_points(path: Path, variables: Variables) -> Array:
    """Return the file's samples, of shape (rows, n_ξ), with the variables in their own order."""
    values, lines = read_columns(path, variables.names, "the header must name every variable")
    try:
        _check_ranges(values, lines, variables)
    except InputError as error:
        raise InputError(str(error), str(path)) from None
    return values


def _check_ranges(values: Array, lines: Sequence[int], variables: Variables) -> None:
    for m, (name, law) in enumerate(zip(variables.names, variables.marginals, strict=True)):
        column = values[:, m]
        with np.errstate(all="ignore"):
            t = law.standard(column)
        for row in np.flatnonzero(~np.isfinite(t))[:1]:
            raise InputError(
                f"line {lines[row]}: {name}, which is {law}, cannot be {column[row]:g}"
            )
        if variables.copula and m in variables.copula.members:
            for row in np.flatnonzero(~np.isfinite(law.to_normal(t)))[:1]:
                raise InputError(
                    f"line {lines[row]}: {name} is correlated, so it must be strictly inside the "
                    f"range of {law}, and cannot be {column[row]:g}"
                )
        for row in np.flatnonzero(
            (t < law.support[0] - ROUNDING) | (t > law.support[1] + ROUNDING)
        )[:1]:
            warnings.warn(
                f"line {lines[row]}: {name} = {column[row]:g} is outside the range of {law}, "
                "so the surrogate is extrapolated",
                AccuracyWarning,
                stacklevel=2,
            )
