"""PETSc log events, which give `-log_view` a line for each of slspg's hot functions."""

from collections.abc import Callable
from typing import Any, TypeVar

from petsc4py import PETSc

Function = TypeVar("Function", bound=Callable[..., Any])


def logged(name: str) -> Callable[[Function], Function]:
    decorator: Callable[[Function], Function] = PETSc.Log.EventDecorator(f"slspg.{name}")
    return decorator
