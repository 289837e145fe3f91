"""The kinds of value that a parameter file holds, as people write them."""

import math
import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, PlainValidator, ValidationInfo

from slspg.parameters.expression import Scope, is_name, parse_expression
from slspg.solvers.errors import InputError
from slspg.solvers.runtime.registry import Registry
from slspg.solvers.settings import NAMED_WEIGHTINGS
from slspg.text import shorten, suggestion


@dataclass(frozen=True)
class Context:
    """What the values of a parameter file may refer to: its folder and its constants.

    `typed` has the values that came from the command line, whose paths may be relative to the
    current folder.
    """

    folder: Path
    constants: Scope
    typed: tuple[Any, ...] = ()


def refuse(expected: str, value: object) -> InputError:
    kinds = {dict: "a table", list: "a list", bool: str(value).lower()}
    return InputError(f"expected {expected}, got {kinds.get(type(value)) or shorten(repr(value))}")


def _expression(value: Any) -> str | float:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise refuse("a number or an expression", value)
    return value


def _nested(depth: int) -> Callable[[Any], Any]:
    """Return a validator of a coefficient, which may have a value for each region.

    A value is an expression, or lists of expressions that are nested at most to this depth.
    """

    def entry(value: Any, depth: int) -> Any:
        if isinstance(value, list) and depth and 0 < len(value) <= 3:
            return [entry(item, depth - 1) for item in value]
        return _expression(value)

    def coefficient(value: Any) -> Any:
        if isinstance(value, dict) and value:
            return {name.strip(): entry(item, depth) for name, item in value.items()}
        return entry(value, depth)

    return coefficient


def _group(value: Any, info: ValidationInfo) -> int | str:
    """Return the id of a physical group, which a constant may give, or else its name."""
    with suppress(InputError):
        if not isinstance(value, str) or value.strip() not in ("e", "pi"):
            return _whole(value, info)
    if not isinstance(value, str):
        raise refuse("a whole number, or the name of a physical group", value)
    return value.strip()


def _extended_number(value: Any, info: ValidationInfo) -> float:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise refuse("a number", value)
    if isinstance(value, float) and math.isinf(value):
        return value
    assert info.context is not None
    try:
        return float(parse_expression(value, info.context.constants).value)
    except InputError as error:
        raise InputError(f"expected a number: {error.cause}") from None


def _number(value: Any, info: ValidationInfo) -> float:
    if math.isinf(result := _extended_number(value, info)):
        raise refuse("a finite number", value)
    return result


def _whole(value: Any, info: ValidationInfo) -> int:
    if type(value) is int and abs(value) < 2**63:
        return value
    if not (result := _number(value, info)).is_integer() or abs(result) >= 2**63:
        raise refuse("a whole number of at most 18 digits", value)
    return int(result)


def _text(value: Any) -> str:
    if not isinstance(value, str):
        raise refuse("a string", value)
    return value.strip()


def _marker(value: Any) -> str | float:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise refuse("a number or a word", value)
    # The stored problem is JSON, which has no NaN.
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _name(value: Any) -> str:
    if not is_name(name := _text(value)):
        raise InputError(
            f"'{shorten(name)}' cannot be a name in an expression: "
            "use letters, digits and underscores, with no digit first"
        )
    return name


def _spelling(value: Any) -> str:
    return re.sub(r"[\s_–]+", "-", _text(value).lower()).replace("é", "e")


def choose(value: Any, choices: tuple[str, ...]) -> str:
    """Return the choice that the value names, whatever its letter case."""
    if (word := _spelling(value)) not in choices:
        hint = suggestion(word, choices)
        listed = f" The choices are: {', '.join(choices)}" if hint.endswith("?") else ""
        raise InputError(f"unknown choice '{shorten(value)}'{hint}{listed}")
    return word


def one_of(*choices: str) -> PlainValidator:
    return PlainValidator(lambda value: choose(value, choices))


def registered(registry: Registry[Any], *further: str) -> PlainValidator:
    """Return a validator that accepts the `further` words and the registry's current names."""
    return PlainValidator(lambda value: choose(value, (*further, *registry.names)))


def _file(value: Any, info: ValidationInfo) -> str:
    """Return the absolute path of a file, allowing for other systems' separators and accents."""
    assert info.context is not None
    written = _text(value)
    folders = [info.context.folder, *([Path.cwd()] if value in info.context.typed else [])]
    forms = [unicodedata.normalize(f, written.replace("\\", "/")) for f in ("NFC", "NFD")]
    try:
        for path in (f / Path(name).expanduser() for f in folders for name in (written, *forms)):
            if path.is_file():
                return str(path.resolve())
    except (OSError, RuntimeError):
        pass
    raise InputError(f"there is no file '{shorten(written, 200)}' (looked in {folders[0]})")


def _weighting_matrix(value: Any, info: ValidationInfo) -> str:
    if (word := _spelling(value)) in NAMED_WEIGHTINGS:
        return word
    try:
        return _file(value, info)
    except InputError as error:
        raise InputError(error.cause + suggestion(word, NAMED_WEIGHTINGS)) from None


Expression = Annotated[Any, BeforeValidator(_expression)]
Coefficient = Annotated[Any, BeforeValidator(_nested(0))]
MatrixCoefficient = Annotated[Any, BeforeValidator(_nested(2))]
Group = Annotated[Any, BeforeValidator(_group)]
Number = Annotated[float, BeforeValidator(_number)]
ExtendedNumber = Annotated[float, BeforeValidator(_extended_number)]
Positive = Annotated[float, Field(gt=0), BeforeValidator(_number)]
Whole = Annotated[int, BeforeValidator(_whole)]
Text = Annotated[str, BeforeValidator(_text)]
Marker = Annotated[Any, BeforeValidator(_marker)]
Name = Annotated[str, BeforeValidator(_name)]
File = Annotated[str, BeforeValidator(_file)]
WeightingMatrix = Annotated[str, BeforeValidator(_weighting_matrix)]
# One value may stand for a list of one.
LISTED = BeforeValidator(lambda value: value if isinstance(value, list) else [value])
