"""What a user chooses about a solve, and the plan that follows from that."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import Formula
from slspg.solvers.errors import InputError

# It resolves a standard deviation of 1e-3 of the mean to eight digits.
DEFAULT_RTOL = 1e-11
# Of a spatial solve that must stand in for an exact one.
EXACT_RTOL = 1e-13
NAMED_WEIGHTINGS = ("identity", "jacobi", "mean-inverse")
# So few deterministic solves show a gross error, and cost little beside a run.
CHECK_SAMPLES = 4
CHOICES = {
    "expectations": ("auto", "quadrature", "analytic", "sampled"),
    "errors": ("auto", "all", "none"),
    "rank": ("auto", "full", "low"),
    "minimiser": ("nearest", "minimum-norm"),
}


def _require_choice(value: str, choices: tuple[str, ...], key: str) -> None:
    if value not in choices:
        raise InputError(f"expected one of {', '.join(choices)}, got {value!r}", key)


@dataclass(frozen=True, eq=False)
class Weighting:
    """M(ξ) = scale(ξ)·matrix(ξ), for the method `weighted`.

    The method then minimises E‖M(b − Aũ)‖². Functions take the array of the variables' values.

    Args:
        matrix: "identity", "jacobi" for diag(E[A])⁻¹, "mean-inverse" for E[A]⁻¹, a PETSc, SciPy or
            NumPy matrix with n_x columns, or a function that gives one.
        scale: A number, an expression in the variables' names, or a function.
    """

    matrix: Any = "identity"
    scale: Formula | Callable[[Array], float] | float = 1.0

    def __post_init__(self) -> None:
        if isinstance(self.matrix, str):
            _require_choice(self.matrix, NAMED_WEIGHTINGS, "weighting.matrix")


@dataclass(frozen=True)
class Settings:
    """The keys of `[solve]`, and the weighting. With no `rtol`, the solver takes its default."""

    operator: str = "kronecker"
    preconditioner: str = "auto"
    expectations: str = "auto"
    errors: str = "auto"
    minimiser: str = "nearest"
    rtol: float | None = None
    check: int = CHECK_SAMPLES
    samples: int | None = None
    weighting: Weighting | None = None
    rank: str = "auto"

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            _require_choice(getattr(self, name), choices, f"solve.{name}")
        if self.rtol is not None and not 0 < self.rtol < 1:
            raise InputError(f"must be between 0 and 1, got {self.rtol}", "solve.rtol")

    @property
    def solver_rtol(self) -> float:
        return self.rtol or DEFAULT_RTOL


@dataclass(frozen=True)
class Choice:
    """One step of a plan: the name of a kind, and the reason for it."""

    name: str
    reason: str


@dataclass(frozen=True)
class Plan:
    """How a run goes. `study/plan.py` picks it.

    Attributes:
        expectations: How those of A and b are taken.
        weighted_expectations: The same for MA and Mb.
        reference: The same for u itself.
        may_reduce: Whether the solver may get other equations than T₁ū = T₂: with modes
            eliminated, or coarser ones first.
        may_be_full: Whether a low `rank` gives way to the full one if it turns out to be too high.
        is_separated: Whether the problem is linear and steady, and a sum of separated terms.
    """

    expectations: Choice
    weighted_expectations: Choice
    reference: Choice
    algebra: Choice
    preconditioner: Choice
    may_reduce: bool
    rank: Choice
    may_be_full: bool
    is_separated: bool
