"""The two ways to take the moments of a separated system's factors θ_l(ξ) and β_j(ξ)."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import evaluate
from slspg.solvers.chaos.laws.families import Normal
from slspg.solvers.chaos.polynomials.moments import Moments, RuleMoments
from slspg.solvers.chaos.rules.adaptive import Rule
from slspg.solvers.chaos.rules.samples import SampleRules
from slspg.solvers.chaos.rules.tensor import expectation_rule, tempering
from slspg.solvers.equations.base import Expectations
from slspg.solvers.equations.kronecker import KroneckerExpectations
from slspg.solvers.equations.weighting import (
    depends_on_variables,
    is_mean_inverse,
    weighted_system,
)
from slspg.solvers.model.assembled import shared
from slspg.solvers.model.separation.separator import Separator
from slspg.solvers.runtime.timing import Store
from slspg.solvers.settings import Weighting


class _SeparatedExpectations(KroneckerExpectations):
    # Whether fields are separated by their chaos series, and not by interpolation.
    by_series: ClassVar[bool]
    store: Store

    @classmethod
    def of(cls, separator: Separator, rules: SampleRules) -> Expectations:
        separated = separator.separated(by_series=cls.by_series)
        loads, degrees = separated.loads(), separator.largest.degrees
        made = cls(separator.model, separated.matrices(), loads.factors, loads.columns, degrees)
        # A₀ and its factors do not depend on the degrees, so they outlive them.
        made.store = separated.store_of(cls)
        return made

    @classmethod
    def of_weighted(
        cls,
        separator: Separator,
        rules: SampleRules,
        weighting: Weighting,
        plain: Callable[[], Expectations],
    ) -> Expectations:
        if depends_on_variables(weighting):
            separated = separator.with_any_fields(by_series=cls.by_series)
        else:
            separated = separator.separated(by_series=cls.by_series)
        return cls(
            separator.model,
            *weighted_system(separated, weighting, plain),
            degrees=separator.largest.degrees,
            inverse_weight=plain() if is_mean_inverse(weighting) else None,
            is_weighted=True,
        )

    def rule(self, *, squared: bool) -> Rule:
        return self._rule(tuple(self.degrees.tolist()), squared=squared)

    @shared("expectations")
    def _rule(self, degrees: tuple[int, ...], *, squared: bool) -> Rule:
        factors = self.matrices.factors

        def integrands(points: Array) -> Array:
            theta, beta = evaluate(factors, points), evaluate(self.load_factors, points)
            beta *= tempering(self.model.variables, degrees, points)
            columns = [np.ones((len(points), 1)), theta, beta]
            if squared:
                # This grows as ‖A‖² does, so it stands for all the products θ_l·θ_k.
                square = (np.square(theta) @ np.diag(self.matrices.gram))[:, None]
                columns += [square, np.square(beta), np.sqrt(square) * beta]
            return np.hstack(columns)

        formulas = [*factors, *self.load_factors]
        return expectation_rule(self.model.variables, np.array(degrees), integrands, formulas)


class QuadratureExpectations(_SeparatedExpectations):
    """One rule, refined for all the factors together, in up to three variables.

    This is the paper's numerical quadrature (section 5).
    """

    by_series = False

    def moments(self, *, squared: bool = False) -> Moments:
        tolerance = 1e-14 if len(self.degrees) == 1 else 1e-11
        return RuleMoments(self.rule(squared=squared), tolerance)


class ProductExpectations(_SeparatedExpectations):
    """Products of one-dimensional tables, in any number of variables.

    For polynomial factors they are exact, as in the paper's analytic computations (section 5.3).
    """

    by_series = True

    def rule(self, *, squared: bool) -> Rule:
        # Only the transform of a single variable needs a rule, and it need not be accurate.
        law = self.model.variables.laws[0]
        if isinstance(law, Normal):
            t, weights = law.gauss(2 * int(self.degrees[0]) + 40)
            return Rule(t[:, None], weights)
        return super().rule(squared=squared)

    def moments(self, *, squared: bool = False) -> Moments:
        return self.model.moments()
