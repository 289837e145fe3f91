"""Stochastic least-squares Petrov–Galerkin solver for A(ξ)u = b(ξ).

Each name is imported when it is first used, so `import slspg` loads neither Firedrake nor PETSc.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from slspg.api import (
        from_file,
        from_forms,
        from_function,
        from_matrices,
        from_residual,
        random_field,
        solve,
        solve_at,
    )
    from slspg.forms.user.time import Time
    from slspg.laws import law
    from slspg.results.loading import load
    from slspg.solvers.errors import AccuracyWarning, ConvergenceError, InputError
    from slspg.solvers.settings import Weighting
    from slspg.solvers.study.stability import stability_constants
    from slspg.sweep import run

__version__ = "0.1.0"
__all__ = [
    "AccuracyWarning",
    "ConvergenceError",
    "InputError",
    "Time",
    "Weighting",
    "from_file",
    "from_forms",
    "from_function",
    "from_matrices",
    "from_residual",
    "law",
    "load",
    "random_field",
    "run",
    "solve",
    "solve_at",
    "stability_constants",
]

_HOMES = {
    **dict.fromkeys(("AccuracyWarning", "ConvergenceError", "InputError"), "solvers.errors"),
    **dict.fromkeys(("from_file", "from_forms", "from_function", "from_matrices", "solve"), "api"),
    "Time": "forms.user.time",
    "Weighting": "solvers.settings",
    "from_residual": "api",
    "law": "laws",
    "load": "results.loading",
    "random_field": "api",
    "run": "sweep",
    "solve_at": "api",
    "stability_constants": "solvers.study.stability",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'slspg' has no attribute '{name}'")
    found = getattr(import_module(f"slspg.{_HOMES[name]}"), name)
    if not isinstance(found, type):
        found = import_module("slspg.arguments").explained(found)
    globals()[name] = found
    return found


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
