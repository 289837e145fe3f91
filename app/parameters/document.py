"""Reads a parameter file, or a bundled case, and validates its parameters."""

import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from os import PathLike
from os.path import isfile
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from slspg.cases import NAMES, case_text
from slspg.parameters.expression import parse_expression
from slspg.parameters.overrides import Overrides, apply_overrides, as_pairs
from slspg.parameters.schema import Parameters, Table
from slspg.parameters.values import Context, refuse
from slspg.solvers.chaos.formulas.formula import Formula
from slspg.solvers.errors import ConvergenceError, InputError
from slspg.text import PLAIN_CHARACTERS, decode, read_bytes, shorten, suggestion

Source = str | PathLike[str]
T = TypeVar("T", bound=Table)
_PLAIN_QUOTES = str.maketrans("“”‘’", "\"\"''")


@contextmanager
def naming(source: Source) -> Iterator[None]:
    """Put the file's name in front of the message of an error about it."""
    try:
        yield
    except (InputError, ConvergenceError) as error:
        if not str(error).startswith(prefix := f"{source}: "):
            error.args = (f"{prefix}{error}",)
        raise


def read_parameters(source: Source, overrides: Overrides = None) -> Parameters:
    """Read the parameters from a file or, if there is none, from the bundled case of that name."""
    with naming(source):
        path = Path(source)
        if isfile(path) or path.is_fifo():
            text, folder = decode(read_bytes(path)), path.absolute().parent
        elif str(source).lower() in NAMES:
            text, folder = case_text(str(source)), Path.cwd()
        else:
            raise InputError(f"no such file or bundled case{suggestion(str(source), NAMES)}")
        document, pairs = _parse_toml(text), as_pairs(overrides)
        apply_overrides(document, pairs)
        return validate(document, folder, tuple(value for _, value in pairs))


def _parse_toml(text: str) -> dict[str, Any]:
    try:
        with suppress(ValueError):
            return tomllib.loads(text)
        # Text that is copied from a web page comes with its code fence and curled quotes.
        text = re.sub(r"^```\w*[ \t]*$", "", text, flags=re.MULTILINE)
        return tomllib.loads(text.translate(PLAIN_CHARACTERS).translate(_PLAIN_QUOTES))
    except ValueError as error:
        last = f"at line {len(text.splitlines())}, the end of the file"
        cause = str(error).replace("at end of document", last)
        raise InputError(f"syntax error: {cause}") from None
    except RecursionError:
        raise InputError("syntax error: lists or tables are nested too deeply") from None


def validate(document: dict[str, Any], folder: Path, typed: tuple[Any, ...] = ()) -> Parameters:
    """Check the tables of a parameter file, whose paths are relative to `folder`."""
    constants: dict[str, Formula] = {}
    if isinstance(table := document.get("constants"), dict):
        for name, value in table.items():
            if type(value) in (str, int, float):
                constants[name] = parse_expression(value, constants, f"constants.{name}")
    return _checked(Parameters, document, Context(folder, constants, typed))


def validate_table(table: type[T], arguments: dict[str, Any]) -> T:
    """Check a function's keyword arguments as the keys of one table. None means the default."""
    given = {key: value for key, value in as_pairs(arguments) if value is not None}
    return _checked(table, given, Context(Path.cwd(), {}))


def _checked(table: type[T], document: dict[str, Any], context: Context) -> T:
    try:
        return table.model_validate(document, context=context)
    except ValidationError as failure:
        raise _explain(failure.errors()[0], document) from None


def _explain(error: Any, document: Any) -> InputError:
    """Convert one of Pydantic's errors to an `InputError`, with the key as the file spells it."""
    key = ""
    for part in error["loc"]:
        if isinstance(part, str) and part != "[key]":
            key += f".{part}"
            document = document.get(part) if isinstance(document, dict) else None
        elif isinstance(part, int) and isinstance(document, list):
            key += f"[{part}]"
            document = document[part]
    details, value = error.get("ctx", {}), error["input"]
    if isinstance(own := details.get("error"), InputError):
        key, cause = f"{key}.{own.key}" if own.key else key, own.cause
    elif error["type"] == "missing":
        cause = "is required"
    elif error["type"] == "dict_type":
        cause = refuse("a table", value).cause
    elif error["type"] == "too_short":
        cause = "must not be empty"
    elif error["type"] == "too_long":
        cause = f"must have at most {details['max_length']} entries"
    else:
        cause = f"{error['msg'].replace('Input should', 'must')}, got {shorten(str(value))}"
    return InputError(cause, shorten(key.lstrip("."), 200))
