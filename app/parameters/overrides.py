"""Changes to a parameter file from `--set KEY=VALUE`, or from Python."""

import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from typing import Any

from slspg.solvers.errors import InputError
from slspg.text import shorten

Overrides = Mapping[str, Any] | Sequence[str] | None

# A key cannot be unset, so setting one side of an either-or takes the file's other side away.
_ALTERNATIVES = (
    ({"degree"}, {"tolerance", "qoi_tolerance"}),
    ({"file"}, {"lower", "upper", "cells", "shape"}),
    ({"dirichlet"}, {"neumann", "robin", "ambient"}),
    ({"neumann"}, {"robin", "ambient"}),
)


def parse_value(text: str) -> Any:
    """A TOML value. What is not TOML is a string, in a list too, since shells eat quotes."""
    text = text.strip()
    try:
        parsed = tomllib.loads(f"value = {text}")
        if len(parsed) == 1:
            return parsed["value"]
    except (ValueError, RecursionError):
        pass
    if re.fullmatch(r"\[[^\[].*\]", text):
        # A comma within parentheses belongs to a function's arguments.
        return [parse_value(item) for item in re.split(r",(?![^()]*\))", text[1:-1]) if item]
    return text


def _plain(value: Any) -> Any:
    """Python's, NumPy's and pathlib's values as TOML would give them."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def as_pairs(overrides: Overrides) -> list[tuple[str, Any]]:
    if isinstance(overrides, Mapping):
        return list(_plain(overrides).items())
    pairs, listed = [], overrides if isinstance(overrides, list | tuple) else [overrides]
    for setting in listed if overrides is not None else ():
        if not isinstance(setting, str):
            raise InputError(
                "expected a dict, as {'basis.degree': 4}, or strings KEY=VALUE", "overrides"
            )
        key, equals, value = setting.partition("=")
        if not equals or not key.strip():
            raise InputError(f"expected KEY=VALUE, got '{shorten(setting)}'", "--set")
        pairs.append((key.strip(), parse_value(value)))
    return pairs


def apply_overrides(document: dict[str, Any], pairs: Sequence[tuple[str, Any]]) -> None:
    """Set each dotted key. An entry of a list is `boundary[0].ids` or `boundary.0.ids`."""
    chosen: set[tuple[int, str | int]] = set()
    for key, value in pairs:
        parts = [part.strip().strip("\"'") for part in re.sub(r"\[(\d+)\]", r".\1", key).split(".")]
        if not all(parts):
            raise InputError("is not a dotted key, such as basis.degree", key)
        holder, place = _locate(document, parts[0], key)
        for part in parts[1:]:
            if place not in (holder if isinstance(holder, dict) else range(len(holder))):
                _store(holder, place, [] if part.isdecimal() else {})
            holder, place = _locate(holder[place], part, key)
        _store(holder, place, value)
        chosen.add((id(holder), place))
        for one, other in (*_ALTERNATIVES, *(pair[::-1] for pair in _ALTERNATIVES)):
            if place in one and parts[0] in ("basis", "mesh", "boundary"):
                for rival in (name for name in other if (id(holder), name) not in chosen):
                    holder.pop(rival, None)


def _store(holder: Any, place: str | int, value: Any) -> None:
    if isinstance(holder, list) and place == len(holder):
        holder.append(value)
    else:
        holder[place] = value


def _locate(container: Any, part: str, key: str) -> tuple[Any, str | int]:
    """The table or list that holds `part`, and its place there."""
    if isinstance(container, dict):
        return container, part
    if not isinstance(container, list):
        raise InputError(f"cannot be set: what comes before '{part}' is a value, not a table", key)
    if part.isdecimal() and len(part) < 10 and int(part) <= len(container):
        return container, int(part)
    if not part.isdecimal() and len(container) == 1:
        return _locate(container[0], part, key)
    raise InputError(f"the list has {len(container)} entries: choose one as in NAME[0]", key)
