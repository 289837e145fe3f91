"""Laws as users state them, which may be by a file of measured values."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from slspg.columns import read_columns, stated_markers
from slspg.solvers.chaos import laws
from slspg.solvers.errors import InputError
from slspg.warning_record import keeps_warnings

# A discrete law with no last value is cut off where this much of its probability is left.
_TAIL = 1e-15
_MOST_VALUES = 100_000


def _frozen(given: Any) -> tuple[str, dict[str, Any]]:
    """The name and the parameters of a law such as `scipy.stats.norm(1, 0.1)`."""
    from scipy import stats

    family = getattr(given, "dist", given)
    if isinstance(family, stats.rv_discrete) and (family is not given or hasattr(given, "xk")):
        first, last = given.ppf(_TAIL), given.isf(_TAIL)
        if hasattr(family, "xk"):
            return "data", {"values": family.xk + (first - family.ppf(_TAIL)), "weights": family.pk}
        if not last - first < _MOST_VALUES:
            raise InputError(
                f"a discrete law can have at most {_MOST_VALUES} values", "distribution"
            )
        values = np.arange(first, last + 1)
        return "data", {"values": values, "weights": given.pmf(values)}
    is_named = type(getattr(stats, getattr(family, "name", ""), None)) is type(family)
    if family is given or not (isinstance(family, stats.rv_continuous) and is_named):
        raise InputError(
            "expected a name, as in slspg.law('normal', mean=1, std=0.1), or one of SciPy's own "
            f"laws with its parameters, as scipy.stats.norm(1, 0.1). Got {type(given).__name__}",
            "distribution",
        )
    shapes = (family.shapes or "").replace(",", " ").split()
    found = dict(zip([*shapes, "loc", "scale"], given.args, strict=False)) | given.kwds
    if family.name not in ("uniform", "beta", "gamma"):
        return family.name, found
    # These three have other parameters here, and a gamma law that is shifted has SciPy's name.
    loc, scale = found.pop("loc", 0.0), found.pop("scale", 1.0)
    if family.name != "gamma":
        return family.name, found | {"lower": loc, "upper": loc + scale}
    if loc == 0:
        return "gamma", {"shape": found["a"], "scale": scale}
    return "gengamma", {"a": found["a"], "c": 1.0, "loc": loc, "scale": scale}


def as_law(given: Any, name: str) -> laws.Law:
    """An entry of `laws`, for the variable of this name."""
    if isinstance(given, laws.Law):
        return given
    try:
        return law(object() if isinstance(given, str) else given)
    except InputError as error:
        cause = "expected slspg.law(...) or a frozen SciPy law, such as scipy.stats.norm(1, 0.1)"
        is_scipys = hasattr(given, "dist")
        raise InputError(
            f"{name}: {error if is_scipys else f'{cause}, got {given!r}'}", "laws"
        ) from None


@keeps_warnings
def law(distribution: Any, /, **parameters: Any) -> laws.Law:
    """The law of one variable, by the names of the parameter file, or from a frozen SciPy law.

    An `InputError` has the parameter at fault as its key.
    """
    if not isinstance(distribution, str):
        distribution, own = _frozen(distribution)
        parameters = own | parameters
    if distribution.strip().lower() != "data" or not parameters.keys() & {"file", "column"}:
        return laws.law(distribution, **parameters)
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
        return laws.law(distribution, values=table[:, 0], **parameters)
    except InputError as error:
        raise InputError(error.cause, "file" if error.key == "values" else error.key) from None
