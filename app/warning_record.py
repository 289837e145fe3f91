"""Records the warnings that belong to a result, whatever Python's warning filters are."""

import functools
import sys
import warnings
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ParamSpec, TypeVar

from slspg.solvers.errors import AccuracyWarning

P = ParamSpec("P")
T = TypeVar("T")
# The warnings from making each distribution or system that still exists, by the object's `id`.
_WARNINGS_BY_OBJECT: dict[int, list[str]] = {}


def _module_at(filename: str) -> str:
    """Return the name by which warning filters know the module in this file."""
    for name, module in list(sys.modules.items()):
        if getattr(module, "__dict__", {}).get("__file__") == filename:
            return name
    return filename.removesuffix(".py")


@contextmanager
def watched_warnings(notice: Callable[[str], None]) -> Iterator[None]:
    """Call `notice` once with each warning that is meant for users, even if it is ignored.

    The caller's filters still decide whether Python shows the warning, or raises it.
    """
    show, filters, seen = warnings.showwarning, list(warnings.filters), set()

    def pass_on(
        message: Warning | str, category: type[Warning], filename: str, lineno: int, *_: Any
    ) -> None:
        if str(message) in seen:
            return
        with warnings.catch_warnings():
            warnings.filters, warnings.showwarning = filters, show
            warnings.warn_explicit(message, category, filename, lineno, _module_at(filename))
        if issubclass(category, UserWarning):
            seen.add(str(message))
            notice(str(message))

    with warnings.catch_warnings():
        warnings.filterwarnings("always", category=AccuracyWarning)
        warnings.filterwarnings("always", category=UserWarning, module=r"slspg\b")
        warnings.showwarning = pass_on  # type: ignore[assignment]
        yield


@contextmanager
def recorded_warnings(*inputs: object) -> Iterator[list[str]]:
    """Yield a list that collects the warnings for users that are raised within the block.

    The list starts with the warnings that were raised when the `inputs` were made.
    """
    earlier = (message for made in inputs for message in _WARNINGS_BY_OBJECT.get(id(made), ()))
    messages = list(dict.fromkeys(earlier))

    def record(message: str) -> None:
        if message not in messages:
            messages.append(message)

    with watched_warnings(record):
        yield messages


def keeps_warnings(make: Callable[P, T]) -> Callable[P, T]:
    """Decorate a function that makes a distribution or a system, so that its warnings are kept.

    `recorded_warnings` adds them to each result that uses the object.
    """

    @functools.wraps(make)
    def making(*arguments: P.args, **keywords: P.kwargs) -> T:
        with recorded_warnings() as messages:
            made = make(*arguments, **keywords)
        if messages:
            _WARNINGS_BY_OBJECT[id(made)] = messages
            weakref.finalize(made, _WARNINGS_BY_OBJECT.pop, id(made), None)
        return made

    return making
