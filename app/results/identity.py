"""Decides whether two problems are the same, so that one may resume the other's results."""

import hashlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from slspg.parameters.schema import Parameters
from slspg.solvers.settings import NAMED_WEIGHTINGS
from slspg.text import shorten


def _leaves(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _leaves(item, f"{key}.{name}" if key else name)
    elif isinstance(value, list) and any(isinstance(item, dict) for item in value):
        for k, item in enumerate(value):
            yield from _leaves(item, f"{key}[{k}]")
    else:
        yield key, value


def identify(parameters: Parameters | None) -> dict[str, Any]:
    """Return the resolved parameters, and the SHA-256 digest of each file that they name.

    Both are empty for a run that was saved from Python.
    """
    resolved, digests = parameters.resolved() if parameters else {}, {}
    for key, value in _leaves(resolved):
        named = key.endswith(".file") or key == "weighting.matrix"
        if named and isinstance(value, str) and value not in NAMED_WEIGHTINGS:
            with Path(value).open("rb") as file:
                digests[key] = hashlib.file_digest(file, "sha256").hexdigest()
    return {"parameters": resolved, "sha256": digests}


def _meaning(value: Any) -> Any:
    """Normalise a value, so that spaces in an expression and 1 against "1.0" do not matter."""
    if isinstance(value, list):
        return list(map(_meaning, value))
    try:
        return float(value) if isinstance(value, str) else value
    except ValueError:
        return "".join(value.split())


def changes(before: dict[str, Any], now: dict[str, Any]) -> list[str]:
    """Describe each difference between two results of `identify`.

    A file that only moved is none.
    """
    if not before["parameters"]:
        return ["it was saved from Python, with no parameter file"]
    old, new = (dict(_leaves(problem["parameters"])) for problem in (before, now))
    # Results from before there was a choice of rank were made with what is now its default.
    old.setdefault("solve.rank", "auto")
    found = []
    # The spot check changes no result, and results from before it existed have no such key.
    for key in (key for key in {**old, **new} if key != "solve.check"):
        if key in before["sha256"] and key in now["sha256"]:
            if before["sha256"][key] != now["sha256"][key]:
                found.append(f"{key}: the contents of '{new[key]}' have changed")
        elif _meaning(old.get(key)) != _meaning(new.get(key)):
            was, is_now = (
                shorten(json.dumps(side[key], ensure_ascii=False)) if key in side else "not set"
                for side in (old, new)
            )
            found.append(f"{key} was {was} and is now {is_now}")
    orders = [list(problem["parameters"]["variables"]) for problem in (before, now)]
    return found or (["variables: their order has changed"] if orders[0] != orders[1] else [])
