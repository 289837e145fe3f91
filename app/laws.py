"""Laws as users state them, which may be by a file of measured values."""

from os import PathLike
from pathlib import Path
from typing import Any

from slspg.solvers.chaos.laws import families
from slspg.solvers.chaos.laws.base import Law
from slspg.solvers.errors import InputError
from slspg.tables.columns import read_columns, stated_markers
from slspg.warning_record import keeps_warnings


def as_law(given: Any, name: str) -> Law:
    """An entry of `laws`, for the variable of this name."""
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
    """The law of one variable, by the names of the parameter file, or from a law of SciPy's.

    An `InputError` has the parameter at fault as its key.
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
