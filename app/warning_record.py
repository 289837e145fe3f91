"""The record of the warnings that belong to a result, which no filter of Python's can empty."""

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
# The warnings that the making of each living law or system gave, by its identity.
_OF_MAKING: dict[int, list[str]] = {}


def _module_at(filename: str) -> str:
    """The name by which filters know the module of this file."""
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
    """List the warnings that are meant for users, after those that making the `inputs` gave."""
    earlier = (message for made in inputs for message in _OF_MAKING.get(id(made), ()))
    messages = list(dict.fromkeys(earlier))

    def record(message: str) -> None:
        if message not in messages:
            messages.append(message)

    with watched_warnings(record):
        yield messages


def keeps_warnings(make: Callable[P, T]) -> Callable[P, T]:
    """Decorate a function that makes a law or a system, whose warnings belong to its results."""

    @functools.wraps(make)
    def making(*arguments: P.args, **keywords: P.kwargs) -> T:
        with recorded_warnings() as messages:
            made = make(*arguments, **keywords)
        if messages:
            _OF_MAKING[id(made)] = messages
            weakref.finalize(made, _OF_MAKING.pop, id(made), None)
        return made

    return making
