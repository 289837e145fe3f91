"""Probability distributions as users state them: by name, as SciPy objects, or by measured data."""

from os import PathLike
from pathlib import Path
from typing import Any

from slspg.solvers.chaos.laws import families
from slspg.solvers.chaos.laws.base import Law
from slspg.solvers.errors import InputError
from slspg.tables.columns import read_columns, stated_markers
from slspg.warning_record import keeps_warnings


def as_law(given: Any, name: str) -> Law:
    """Convert the entry of the argument `laws` for the variable `name` to a `Law`."""
    if isinstance(given, Law):
        return given
    from slspg.scipy_laws import is_stated  # SciPy's laws are slow to import.

    if not is_stated(given):
        cause = "expected slspg.law(...) or a frozen SciPy law, such as scipy.stats.norm(1, 0.1)"
        raise InputError(f"{name}: {cause}, got {given!r}", "laws")
    try:
        return law(given)
    except InputError as error:
        raise InputError(f"{name}: {error}", "laws") from None


@keeps_warnings
def law(distribution: Any, /, **parameters: Any) -> Law:
    """Return the probability distribution of one random variable.

    Args:
        distribution: A name, or a SciPy distribution with its parameters, such as
            `scipy.stats.norm(1, 0.1)`. The names are those of a parameter file: "normal",
            "uniform", "gamma", "beta", "lognormal", "data", or any continuous distribution of
            `scipy.stats`.
        **parameters: The parameters of a named distribution, with these defaults:
            normal: `mean=0`, `std=1`, and optional bounds `lower` and `upper`.
            uniform: `lower=0`, `upper=1`.
            gamma: `shape`, `scale=1`.
            beta: `a`, `b`, `lower=0`, `upper=1`.
            lognormal: `mu=0` and `sigma=1` of the logarithm, or `mean` and `std` of the variable.
            data: `values` of shape (n,), with optional `weights` of shape (n,) in proportion to
                their probabilities. Or the path of a `file` of measurements, with the heading of
                its `column` and any further markers of `missing` values.
            SciPy's names: SciPy's shape parameters, `loc=0`, `scale=1`.
            Any distribution also takes `truncate=[lower, upper]`, which restricts it to that range.
                The other parameters describe it before it is truncated.

    Returns:
        A distribution for the argument `laws` of `from_forms` and the other functions that make a
        system. Variables that share one such object are still independent.

    Raises:
        InputError: The name or a parameter is wrong. The error's `key` is the argument at fault.
    """
    if not isinstance(distribution, str):
        from slspg.scipy_laws import described

        distribution, own = described(distribution, parameters.get("truncate"))
        parameters = own | parameters
    if distribution.strip().lower() != "data" or not parameters.keys() & {"file", "column"}:
        return families.law(distribution, **parameters)
    file, column = parameters.pop("file", None), parameters.pop("column", None)
    for key in sorted(parameters.keys() & {"values", "weights"}):
        raise InputError("give either `file` and `column`, or `values` and `weights`", key)
    if not isinstance(file, str | PathLike):
        raise InputError(f"expected the path of a file of values, got {file!r}", "file")
    if not isinstance(column, str | None):
        raise InputError(f"expected the heading of a column, got {column!r}", "column")
    advice = "`column` must be one of the file's headings"
    names, missing = [column] if column else None, stated_markers(parameters.pop("missing", None))
    try:
        table, _ = read_columns(Path(file), names, advice, is_sample=True, missing=missing)
    except InputError as error:
        raise InputError(str(error), "file") from None
    try:
        return families.law(distribution, values=table[:, 0], **parameters)
    except InputError as error:
        raise InputError(error.cause, "file" if error.key == "values" else error.key) from None
