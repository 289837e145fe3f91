"""LSPG with a weighting of the user's own (the paper, section 3)."""

from __future__ import annotations

from typing import TYPE_CHECKING

from slspg.solvers.methods.residual import Residual

if TYPE_CHECKING:
    from slspg.solvers.expectations.base import Expectations


class Weighted(Residual):
    """M is `Settings.weighting`. This is LSPG(AᵀA) for the system MA·u = Mb."""

    label = "LSPG with the given M"
    measure = "eta_M"
    needs_weighting = True

    def expectations(self) -> Expectations:
        return self.problem.weighted_expectations()
