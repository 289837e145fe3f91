"""A finished run: its expansion, what it cost, and how good it is."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from slspg.solvers.arrays import Array
from slspg.solvers.model.system import Frame
from slspg.solvers.surrogate.expansion import Expansion
from slspg.solvers.surrogate.outputs import Outputs


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """The expansion that one method found in one basis, and what is known of its error.

    Attributes:
        method: The method's name.
        expansion: ũ = Uψ. In time it is the one at the end.
        iterations: Those of the Krylov method, or the steps of Newton's method, or those in time.
        seconds: The time of the work that it needed, by kind.
        errors: The relative squared errors that were measured, by their names `eta_*`.
        standard_errors: Those of the `errors` that were sampled.
        error_estimate: In an adaptive run, the square root of the method's own error.
        spread_estimate: Once that is met, the largest error of a field or an output, over its std.
        qoi_estimate: The largest error of an output's mean or std, over that std.
        check: What the spot check found.
        history: In time, the `times`, and the outputs' `mean` and `std` with a row for each.
    """

    method: str
    expansion: Expansion
    iterations: int
    seconds: dict[str, float]
    errors: dict[str, float]
    standard_errors: dict[str, float] = field(default_factory=dict)
    error_estimate: float | None = None
    spread_estimate: float | None = None
    qoi_estimate: float | None = None
    check: dict[str, Any] | None = None
    history: dict[str, Array] | None = None
    _frames: Sequence[Frame] = ()
    _figures: dict[str, Any] = field(default_factory=dict, repr=False)

    @property
    def outputs(self) -> Outputs | None:
        return self.expansion.outputs

    def __repr__(self) -> str:
        basis, check = self.expansion.basis, self.check or {}
        head = f"{self.method}, {len(basis)} modes of degree up to {basis.degree}"
        if self.history:
            head += f", at t = {self.history['times'][-1]:g}"
        if check:
            errors = check["solution"], self.qoi_estimate or 0, *check.get("qoi", ())
            head += f": error {max(errors):.0e} × std, checked against "
            head += f"{check['points']} deterministic solves"
        return "\n  ".join([head, *(self.outputs.lines(check.get("qoi")) if self.outputs else ())])

    def summary(self) -> dict[str, Any]:
        """The run's entry in `summary.json`."""
        basis, outputs = self.expansion.basis, self.expansion.outputs
        entry = {
            "method": self.method,
            "degree": basis.degree,
            "n_x": self._figures["n_x"],
            "n_psi": len(basis),
            "converged": True,
            "iterations": self.iterations,
            "seconds": dict(self.seconds),
            "errors": self.errors or None,
            "standard_errors": self.standard_errors or None,
            "error_estimate": self.error_estimate,
            "spread_estimate": self.spread_estimate,
            "qoi_estimate": self.qoi_estimate,
            "check": self.check,
            **self._figures,
            "qoi": outputs and _statistics(outputs),
            "history": self.history and {key: a.tolist() for key, a in self.history.items()},
        }
        return {key: value for key, value in entry.items() if value is not None}


def _statistics(outputs: Outputs) -> dict[str, Any]:
    found: dict[str, Any] = {
        name: getattr(outputs, name).tolist()
        for name in ("mean", "std", "sobol_first", "sobol_total")
    }
    if outputs.labels.names:
        found["names"] = outputs.names
    if outputs.labels.groups:
        grouped = outputs.sobol_grouped()
        found["grouped"] = {"inputs": grouped["inputs"]} | {
            f"sobol_{kind}": grouped[kind].tolist() for kind in ("first", "total")
        }
    return found
