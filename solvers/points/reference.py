"""What the methods that weight by A⁻¹, and the errors, ask of the exact solution u(ξ)."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import ONE, Formula, evaluate
from slspg.solvers.chaos.polynomials.basis import Basis
from slspg.solvers.chaos.polynomials.moments import RuleMoments
from slspg.solvers.chaos.rules.adaptive import Rule
from slspg.solvers.linalg.dense import ratio
from slspg.solvers.model.model import Model
from slspg.solvers.model.separation.separated import outputs_of
from slspg.solvers.points.termwise import TermwiseSolver
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.checkpoint import Entry

# Takes this rank's rows of some solutions to a few coordinates of each, on every rank.
Coordinates = Callable[[Array], Array]
Errors = dict[str, float]
# Takes samples to this rank's rows of ũ, with a column for each.
Approximation = Callable[[Array], Array]


class Reference(ABC):
    """The exact solution u(ξ), or its coordinates Qᵀu, with its expectations.

    Every method is collective.
    """

    model: Model

    # The estimated relative error of the expectations, or 0 if it shrinks with that of the basis.
    error: float = 0.0

    @abstractmethod
    def __call__(self, samples: Array) -> Array:
        """Return u at this rank's free nodes, with a column for each row of `samples`."""

    @abstractmethod
    def project(self, basis: Basis) -> Array:
        """Return E[u·ψᵀ], of the shape (n_local, n_ψ)."""

    @abstractmethod
    def in_span(
        self, coordinates: Coordinates, name: str, factors: Sequence[Formula], basis: Basis
    ) -> tuple[Array, Array]:
        """Return the φ_k·ψ_i and the φ_k·z, in orthonormal functions that span the φ_k·ψ_i.

        The φ_k are the `factors`, and z is the `coordinates` of u. The shapes are (K, n_ψ, n) and
        (K, r, n). `name` tells these coordinates from others.
        """

    @abstractmethod
    def errors(self, approximate: Approximation, definite: bool) -> tuple[Errors, Errors]:
        """Return an expansion's relative errors, and their standard errors if they are sampled.

        A run, or an adaptive step, asks this of its own solution alone.
        """


class SolverReference(Reference):
    """A reference that picks its own samples for a `TermwiseSolver`."""

    def __init__(self, solver: TermwiseSolver) -> None:
        self.solver, self.model = solver, solver.model
        longest = parallel.longest(self.model.comm, solver.length * len(solver.factors))
        self.chunk = int(np.clip(2e6 / longest, 16, 4096))

    def __call__(self, samples: Array) -> Array:
        return self.solver(samples)

    def squares(
        self, points: Array, exact: Array, approximate: Array, definite: bool
    ) -> dict[str, Array]:
        """Return the `error_squares` at these samples."""
        separated, error, images = self.solver.separated_at(points), exact - approximate, None
        if definite:
            matrices, loads = separated.matrices(), separated.loads()
            images = (
                matrices.stack.at(evaluate(matrices.factors, points), error),
                loads.columns @ evaluate(loads.factors, points).T,
            )
        outputs = partial(outputs_of, separated, points)
        return error_squares(self.model, error, exact, images, outputs)

    def summed_squares(
        self,
        rule: Rule,
        width: int,
        solution: Callable[[Array], Array],
        approximate: Approximation,
        definite: bool,
    ) -> Entry:
        """Return the sums of `squares` over a rule, taking `width` samples at a time."""

        def sums(part: Rule) -> Entry:
            points = part.points
            squares = self.squares(points, solution(points), approximate(points), definite)
            return {name: rows @ part.weights for name, rows in squares.items()}

        return self.model.checkpoint.total(f"errors {definite}", rule, width, sums)


def error_squares(
    model: Model,
    error: Array,
    exact: Array,
    images: tuple[Array, Array] | None,
    outputs: Callable[[Array], Array] | None,
) -> dict[str, Array]:
    """Return the integrands of η_A, η_e and η_Q, each as a row of numerators over denominators.

    These are eᵀAe and uᵀb, ‖e‖² and ‖u‖², and ‖Fe‖² and ‖Fu‖², for e = u − ũ with a column for each
    sample. `images` are Ae and b, if A has an energy norm, and `outputs` applies F.
    """

    def products(rights: tuple[Array, Array]) -> Array:
        pairs = zip((error, exact), rights, strict=True)
        return parallel.total(model.comm, np.array([np.einsum("ik,ik->k", *p) for p in pairs]))

    found = {"eta_A": products(images)} if images else {}
    found["eta_e"] = products((error, exact))
    if outputs and model.system.outputs:
        found["eta_Q"] = np.array([np.square(outputs(v)).sum(axis=0) for v in (error, exact)])
    return found


def relative_errors(sums: Mapping[str, Array]) -> tuple[Errors, Errors]:
    """Return errors and their standard errors, from each one's numerators and denominators.

    Those are the two rows of each array. The columns are independent estimates, and a single one is
    taken as exact.
    """
    errors, standard_errors = {}, {}
    for name, (above, below) in sums.items():
        if (value := ratio(above.sum(), below.sum())) is None:
            continue
        errors[name] = value
        if len(above) > 1:
            scatter = np.std(above - value * below, ddof=1) / np.sqrt(len(above))
            standard_errors[name] = float(scatter / max(below.mean(), 1e-300))
    return errors, standard_errors


def errors_of_rules(sums: Sequence[Entry]) -> tuple[Errors, Errors]:
    """Return the `relative_errors`, from the sums of `error_squares` over each of some rules."""
    return relative_errors({name: np.column_stack([own[name] for own in sums]) for name in sums[0]})


def in_span_of_rule(
    rule: Rule, z: Array, factors: Sequence[Formula], basis: Basis
) -> tuple[Array, Array]:
    """Compute `Reference.in_span` from the coordinates z, with a column for each of the samples."""
    span = RuleMoments(rule).span(factors, [ONE], basis)
    weights = evaluate(factors, rule.points).T * np.sqrt(rule.weights)
    targets = np.array([z * weight @ span.functions for weight in weights])
    return span.coupling.reshape(len(factors), len(basis), -1), targets
