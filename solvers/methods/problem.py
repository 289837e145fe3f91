"""Chooses how a system's expectations are taken, for bases up to some degrees, and keeps them."""

from collections.abc import Sequence

from slspg.solvers.algebra.krylov import DEFAULT_RTOL
from slspg.solvers.arrays import Array
from slspg.solvers.chaos.adaptive import Window
from slspg.solvers.chaos.basis import Basis, index_set
from slspg.solvers.chaos.formula import ONE, Formula
from slspg.solvers.chaos.moments import Moments
from slspg.solvers.chaos.probe import Probe
from slspg.solvers.chaos.products import ProductMoments
from slspg.solvers.chaos.rules import FEW_VARIABLES
from slspg.solvers.chaos.separation import univariate_products
from slspg.solvers.chaos.structure import switches
from slspg.solvers.errors import InputError
from slspg.solvers.expectations.base import Expectations
from slspg.solvers.expectations.exponential import ExponentialExpectations, is_exponential
from slspg.solvers.expectations.kronecker import KroneckerExpectations
from slspg.solvers.expectations.weighting import (
    depends_on_variables,
    scale_formula,
    weighted_system,
)
from slspg.solvers.linalg.row_space import RowSpace
from slspg.solvers.reference.base import Reference
from slspg.solvers.reference.points import PointSolver
from slspg.solvers.reference.quadrature import QuadratureReference
from slspg.solvers.reference.sparse import SparseReference
from slspg.solvers.separation.chaos_series import ChaosSeries, has_closed_form
from slspg.solvers.separation.coefficients import windows
from slspg.solvers.separation.interpolation import Interpolation
from slspg.solvers.separation.separated import Separated, at_points
from slspg.solvers.settings import Settings, Weighting
from slspg.solvers.system import Field, FieldTerm, FormulaField
from slspg.solvers.workspace import Workspace, shared

_SPARSE_GRID_TOLERANCE = 1e-7


class SpectralProblem:
    """Everything that the methods and degrees of a sweep share, each made when first needed.

    `guards` are positive where the system makes sense. With a `tolerance` for adaptation, a sparse
    grid need be only somewhat better than that.
    """

    def __init__(
        self,
        workspace: Workspace,
        settings: Settings,
        envelope: Basis,
        guards: Sequence[Formula],
        tolerance: float | None = None,
    ) -> None:
        self.workspace, self.system, self.settings = workspace, workspace.system, settings
        self.envelope, self.guards, self.tolerance = envelope, guards, tolerance
        self._few = len(workspace.variables) <= FEW_VARIABLES
        self._analytic = settings.expectations == "analytic"
        rtol = settings.rtol or DEFAULT_RTOL
        self._accuracy = max(rtol / 10, 1e-13 if len(workspace.variables) == 1 else 1e-10)
        for term in self.system.matrix if self._analytic else ():
            if isinstance(term, FieldTerm) and not has_closed_form(workspace.variables, term.field):
                raise InputError(
                    f"'analytic' needs closed forms, but {term.key or 'the operator'} is neither "
                    "a sum of products of functions of x and of ξ nor exp of a Gaussian field. "
                    "Use 'auto' or 'quadrature'",
                    "solve.expectations",
                )

    def covers(self, basis: Basis) -> bool:
        return bool((basis.degrees <= self.envelope.degrees).all())

    @shared("expectations")
    def windows(self) -> list[Window]:
        return windows(self.system, self.envelope.degrees)

    def _skeleton(self, field: Field, key: str | None) -> list[tuple[Formula, Array]]:
        return Interpolation(
            self.workspace.comm, self.workspace.variables, self.windows(), self._accuracy
        )(field, key)

    def _series(self, field: Field, key: str | None) -> list[tuple[Formula, Array]]:
        variables = self.workspace.variables
        if len(variables) == 1 and not has_closed_form(variables, field):
            return self._skeleton(field, key)
        accuracy = max(100 * self._accuracy, 1e-10)
        return list(
            ChaosSeries(self.workspace.comm, variables, self.envelope.degree, accuracy)(field, key)
        )

    @shared("assemble")
    def _separated(self, by_series: bool) -> Separated:
        return Separated(self.workspace, self._series if by_series else self._skeleton)

    def separated(self, by_series: bool = False) -> Separated:
        """By interpolation for a few variables, and by chaos expansions for more."""
        if not self.workspace.has_fields:
            return self.workspace.kept(Separated, "assemble", lambda: self._separated(False))
        return self._separated(by_series or not self._few)

    def separated_at(self, points: Array) -> Separated:
        """Valid at these points at least."""
        if self._few or not self.workspace.has_fields:
            return self.separated()
        return Separated(self.workspace, at_points(points))

    def _by_rule(self, factors: Sequence[Formula], fields: bool) -> bool:
        if not self._few or self._analytic:
            return False
        probe = Probe(self.workspace.variables)
        products = all(rest == ONE for f in factors for *_, rest in univariate_products(f, probe))
        return len(self.workspace.variables) == 1 or fields or not products

    def _declared(self) -> tuple[list[Formula], bool]:
        terms = (*self.system.matrix, *self.system.load, *self.system.prescribed)
        return [term.factor for term in terms], any(isinstance(t, FieldTerm) for t in terms)

    def _has_rough_data(self) -> bool:
        """Whether b(ξ) is rough in a way that a rule resolves and a chaos expansion does not."""
        terms = (*self.system.load, *self.system.prescribed)
        fields = [term.field for term in terms if isinstance(term, FieldTerm)]
        formulas = [field.formula for field in fields if isinstance(field, FormulaField)]
        return bool(switches([*formulas, *(term.factor for term in self.system.prescribed)]))

    @shared("expectations")
    def model(self) -> Expectations:
        """The expectations of A and b."""
        if (
            len(self.workspace.variables) > 1
            and is_exponential(self.system)
            and self.settings.operator == "kronecker"
            and self.settings.expectations != "quadrature"
            and not (self._few and self._has_rough_data())
        ):
            return ExponentialExpectations(self.separated(by_series=True))
        by_rule = self._by_rule(*self._declared())
        separated = self.separated(by_series=not by_rule)
        loads = separated.loads()
        degrees = self.envelope.degrees
        return KroneckerExpectations(
            self.workspace, separated.matrices(), loads.factors, loads.columns, degrees, by_rule
        )

    @shared("assemble")
    def weighted_model(self) -> Expectations:
        """The expectations of M·A and M·b."""
        weighting = self.settings.weighting or Weighting()
        factors, fields = self._declared()
        factors.append(scale_formula(self.workspace, weighting))
        by_rule = self._by_rule(factors, fields or depends_on_variables(weighting))
        separated = (
            self._separated(not by_rule)
            if depends_on_variables(weighting)
            else self.separated(not by_rule)
        )
        parts = weighted_system(separated, weighting, self.model)
        inverse = (
            self.model()
            if isinstance(weighting.matrix, str) and weighting.matrix == "mean-inverse"
            else None
        )
        return KroneckerExpectations(
            self.workspace, *parts, self.envelope.degrees, by_rule, inverse, True
        )

    def reference(self, by_adjoints: bool = False) -> Reference:
        """Of u, or with `by_adjoints` of its coordinates in the row space of F."""
        if self._few:
            return self._reference(by_adjoints)
        # A sparse grid does not depend on the degrees, so it outlives them.
        key = Reference, by_adjoints, self.tolerance
        return self.workspace.kept(key, "solve", lambda: self._reference(by_adjoints))

    @shared("solve")
    def _reference(self, by_adjoints: bool) -> Reference:
        functionals = self.row_space().vectors if by_adjoints else None
        solver = PointSolver(self.workspace, self.separated_at, functionals)
        if self._few:
            return QuadratureReference(solver, self.guards, self.envelope.degrees, self.windows())
        tolerance = self.tolerance / 5 if self.tolerance else _SPARSE_GRID_TOLERANCE
        return SparseReference(solver, self.guards, tolerance)

    @shared("solve")
    def row_space(self) -> RowSpace:
        return RowSpace.of(self.workspace.comm, self.separated().outputs()[1])

    @shared("expectations")
    def products(self) -> Moments:
        return ProductMoments(self.workspace.variables)

    def is_definite(self) -> bool:
        """Whether A has an energy norm."""
        model = self.model()
        constant = index_set(self.workspace.variables, 0)
        return model.equations(1, constant).is_symmetric and model.mean_solver(None).is_definite
