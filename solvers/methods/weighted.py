"""LSPG with a weighting of the user's own (the paper, section 3)."""

from slspg.solvers.methods.residual import Residual


class Weighted(Residual):
    """M is `Settings.weighting`. This is LSPG(AᵀA) for the system MA·u = Mb."""

    label = "LSPG with the given M"
    measure = "eta_M"
    needs_weighting = True
