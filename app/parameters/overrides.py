"""Changes to a parameter file from `--set KEY=VALUE`, or from Python."""

import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from typing import Any

from slspg.solvers.errors import InputError
from slspg.text import shorten

Overrides = Mapping[str, Any] | Sequence[str] | None

# The two sets of each pair exclude each other. A key cannot be unset, so setting a key of one set
# removes the file's keys of the other.
_ALTERNATIVES = (
    ({"degree"}, {"tolerance", "qoi_tolerance"}),
    ({"file"}, {"lower", "upper", "cells", "shape"}),
    ({"dirichlet"}, {"neumann", "robin", "ambient"}),
    ({"neumann"}, {"robin", "ambient"}),
)


def parse_value(text: str) -> Any:
    """Parse a TOML value. Other text is a string, even in a list, since shells remove quotes."""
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
    """Convert a value of Python, NumPy or pathlib to the types that TOML would give."""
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
        holder, slot = _locate(document, parts[0], key)
        for part in parts[1:]:
            if slot not in (holder if isinstance(holder, dict) else range(len(holder))):
                _store(holder, slot, [] if part.isdecimal() else {})
            holder, slot = _locate(holder[slot], part, key)
        _store(holder, slot, value)
        chosen.add((id(holder), slot))
        for one, other in (*_ALTERNATIVES, *(pair[::-1] for pair in _ALTERNATIVES)):
            if slot in one and parts[0] in ("basis", "mesh", "boundary"):
                for rival in (name for name in other if (id(holder), name) not in chosen):
                    holder.pop(rival, None)


def _store(holder: Any, slot: str | int, value: Any) -> None:
    if isinstance(holder, list) and slot == len(holder):
        holder.append(value)
    else:
        holder[slot] = value


def _locate(container: Any, part: str, key: str) -> tuple[Any, str | int]:
    """Return the table or list that holds `part`, and the key or index of `part` in it."""
    if isinstance(container, dict):
        return container, part
    if not isinstance(container, list):
        raise InputError(f"cannot be set: what comes before '{part}' is a value, not a table", key)
    if part.isdecimal() and len(part) < 10 and int(part) <= len(container):
        return container, int(part)
    if not part.isdecimal() and len(container) == 1:
        return _locate(container[0], part, key)
    raise InputError(f"the list has {len(container)} entries: choose one as in NAME[0]", key)
