"""The separated forms of one system that are accurate for polynomials up to some degrees."""

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import Formula
from slspg.solvers.chaos.polynomials.basis import Basis
from slspg.solvers.chaos.rules.adaptive import Window
from slspg.solvers.chaos.rules.tensor import FEW_VARIABLES
from slspg.solvers.model.assembled import shared
from slspg.solvers.model.model import Model
from slspg.solvers.model.separation.chaos_series import ChaosSeries, has_closed_form
from slspg.solvers.model.separation.coefficients import windows
from slspg.solvers.model.separation.interpolation import Interpolation
from slspg.solvers.model.separation.separated import Separated, at_points
from slspg.solvers.model.system import Field


class Separator:
    """Makes separated forms on demand, each of which serves any basis within `largest`.

    `rtol` is that of the solve, and coefficients are separated somewhat more accurately than that.
    """

    def __init__(self, model: Model, largest: Basis, rtol: float) -> None:
        self.model, self.largest, self.rtol = model, largest, rtol
        self._few = len(model.variables) <= FEW_VARIABLES
        self._accuracy = max(rtol / 10, 1e-13 if len(model.variables) == 1 else 1e-10)

    @shared("expectations")
    def windows(self) -> list[Window]:
        """Return the range of each variable that matters."""
        return windows(self.model.system, self.largest.degrees)

    def _interpolate(self, field: Field, key: str | None) -> list[tuple[Formula, Array]]:
        comm, variables = self.model.comm, self.model.variables
        return Interpolation(comm, variables, self.windows(), self._accuracy)(field, key)

    def _expand(self, field: Field, key: str | None) -> list[tuple[Formula, Array]]:
        comm, variables = self.model.comm, self.model.variables
        if not has_closed_form(variables, field):
            return self._interpolate(field, key)
        accuracy = max(100 * self._accuracy, 1e-10)
        return list(ChaosSeries(comm, variables, self.largest.degree, accuracy)(field, key))

    @shared("assemble")
    def with_any_fields(self, *, by_series: bool) -> Separated:
        """Return a form that can also separate fields that are not the system's own."""
        return self.model.terms(self._expand if by_series else self._interpolate)

    def separated(self, *, by_series: bool = False) -> Separated:
        """Return the system's separated form.

        Fields are interpolated, which needs the variables to be few. With `by_series`, a field that
        has a chaos expansion in closed form is expanded instead.
        """
        # With no fields nothing depends on the degrees, so all separators share one form.
        if not self.model.has_fields:
            return self.model.terms()
        return self.with_any_fields(by_series=by_series)

    def at(self, points: Array) -> Separated:
        """Return a form that holds at these samples at least."""
        if self._few or not self.model.has_fields:
            return self.separated()
        return self.model.terms(at_points(points))
