"""Checks of the arguments of the public functions, with messages that say what to pass."""

import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import wraps
from typing import Any

from slspg.solvers.errors import InputError
from slspg.stack import off_the_tape, unused_options
from slspg.text import suggestion


def explained(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a public function so that an unknown or missing argument raises `InputError`.

    The wrapper also keeps an adjoint tape from recording the call.
    """
    signature = inspect.signature(function)
    unannotated = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    usage = f"slspg.{function.__name__}{inspect.Signature(unannotated)}"

    @wraps(function)
    def checked(*arguments: Any, **keywords: Any) -> Any:
        try:
            signature.bind(*arguments, **keywords)
        except TypeError as error:
            takes_any_keyword = any(p.kind == p.VAR_KEYWORD for p in unannotated)
            for name in (
                name
                for name in keywords
                if name not in signature.parameters and not takes_any_keyword
            ):
                raise InputError(
                    f"unknown argument{suggestion(name, signature.parameters)}", name
                ) from None
            raise InputError(f"{error}. Call it as {usage}") from None
        with off_the_tape():
            return function(*arguments, **keywords)

    return checked


def require(value: Any, kinds: Any, expected: str, key: str) -> None:
    """Raise `InputError` for the argument `key` unless its value is of one of these types."""
    if not isinstance(value, kinds):
        raise InputError(f"expected {expected}, got {type(value).__name__}", key)


def _flattened(parameters: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each option with its value. As in Firedrake, nested keys are joined by underscores."""
    require(parameters, Mapping, "a dict, as {'spatial_pc_type': 'gamg'}", "solver_parameters")
    for name, value in parameters.items():
        require(name, str, "the name of a PETSc option as each key", "solver_parameters")
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{name.strip('-_')}_")
        else:
            yield prefix + name.lstrip("-"), value


@contextmanager
def petsc_options_of(parameters: Any) -> Iterator[None]:
    """Set these PETSc options within the block, and warn of any that nothing has read."""
    from petsc4py import PETSc

    given, database = dict(_flattened({} if parameters is None else parameters)), PETSc.Options()
    before = {name: value for name, value in database.getAll().items() if name in given}
    try:
        for name, value in given.items():
            database.delValue(name)  # PETSc would remember that the old value was read.
            database.setValue(name, value)
        yield
        if unused := unused_options([f"-{name}" for name in given]):
            warnings.warn(
                f"solver_parameters: PETSc did not use {', '.join(name[1:] for name in unused)}. "
                "Options for the solves in space begin with spatial_, as in spatial_pc_type",
                stacklevel=4,
            )
    finally:
        for name in given:
            database.delValue(name)
        for name, value in before.items():
            database.setValue(name, value)
