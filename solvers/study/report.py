"""From a pass of the loop to the run that users get, with the warnings of its estimate."""

import math
import warnings
from dataclasses import replace
from typing import Any

from slspg.solvers.errors import AccuracyWarning
from slspg.solvers.estimates.by_solves import compared_with_solves
from slspg.solvers.estimates.check import MOST_MISSED
from slspg.solvers.estimates.duals import floors_of
from slspg.solvers.estimates.estimate import AT_SAMPLES, OF_MOMENTS, OWN, Estimate
from slspg.solvers.estimates.measures import errors_of, figures_of
from slspg.solvers.estimates.variation import answered_for, with_variation
from slspg.solvers.lowrank.unknowns import LowRank, Unknowns
from slspg.solvers.methods.base import Method
from slspg.solvers.methods.expansions import completed
from slspg.solvers.methods.solution import Solution
from slspg.solvers.study.driver import Study
from slspg.solvers.study.functionals import with_functionals
from slspg.solvers.study.plan import steps_taken
from slspg.solvers.study.refinement import Refinement
from slspg.solvers.study.run import Run
from slspg.solvers.surrogate.expansion import Expansion

# A quadrature error below this is round-off, and is left out of the summary.
_LEAST_QUADRATURE_ERROR = 1e-10


def report(
    shared: Study,
    name: str,
    unknowns: Unknowns,
    solution: Solution,
    estimate: Estimate,
    refinement: Refinement,
    seconds: dict[str, float],
) -> Run:
    """Return the run of one pass. The `estimate` gains the spot check's findings."""
    system, problem, history = shared.system, unknowns.whole.problem, solution.history
    expansion = unknowns.expansion(solution)
    errors, standard_errors = errors_of(unknowns, solution.coefficients, expansion)
    expansion = completed(system, expansion)
    figures = figures_of(unknowns, solution.coefficients, expansion) | _route(unknowns, solution)
    if estimate.larger is None:
        unknowns.release()

    if expansion.outputs:
        expansion = replace(expansion, outputs=replace(expansion.outputs, labels=system.labels))
    # A history has the nonlinear outputs already.
    has_functionals = bool(system.functionals) and not history
    if has_functionals:
        seen = shared.spot_check.compare(expansion) if shared.settings.check else None
        error = seen.summary()["solution"] if seen else 0.0
        expansion = with_functionals(shared.model, expansion, error)
    seen = shared.spot_check.compare(expansion, history) if shared.settings.check else None
    estimate.check = seen
    expansion = with_variation(
        problem, expansion, seen.constant[seen.n_fields :] if seen else False
    )
    if estimate.larger is None and estimate.failure is None:
        if has_functionals and OF_MOMENTS in refinement.tolerances:
            _bound_functionals(
                unknowns.whole, expansion, estimate, refinement.tolerances[OF_MOMENTS]
            )
        _warn(shared, name, unknowns.whole, expansion, estimate, refinement)
    totals: dict[str, Any] = estimate.totals()
    return Run(
        name,
        expansion,
        solution.iterations,
        seconds,
        errors,
        standard_errors,
        check=seen.summary() if seen else None,
        history=history.moments() if history else None,
        _frames=history.frames if history else (),
        _figures=figures,
        **totals,
    )


def _route(unknowns: Unknowns, solution: Solution) -> dict[str, Any]:
    """Return the summary's figures of how the solution was found."""
    problem, figures = unknowns.whole.problem, {}
    if solution.quadrature_error > _LEAST_QUADRATURE_ERROR:
        figures["quadrature_error"] = float(solution.quadrature_error)
    # The problem on a subspace of snapshots has a plan of its own.
    plan = replace(unknowns.method.problem.plan, rank=problem.plan.rank)
    steps = steps_taken(plan, problem.settings, type(unknowns.whole), problem.resolution)
    route: dict[str, Any] = {step: choice.name for step, choice in steps.items()}
    if isinstance(unknowns, LowRank):
        figures |= {"rank": unknowns.subspace.rank, "truncation_error": unknowns.truncation.fields}
    elif "rank" in steps:
        route["rank"] = "full"
    if "sampled" in route.values():
        route["points"] = len(problem.resolution.rules.fitting)
    return figures | {"route": route | ({"solver": solution.solver} if solution.solver else {})}


def _bound_functionals(
    method: Method, expansion: Expansion, estimate: Estimate, tolerance: float
) -> None:
    """The passes judge only the affine outputs, so deterministic solves judge the others."""
    problem, outputs = replace(method.problem, tolerance=tolerance), expansion.outputs
    assert outputs is not None
    errors, _ = compared_with_solves(problem, outputs, floors_of(problem, expansion))
    worst = max(problem.system.functionals, key=errors.__getitem__)
    if errors[worst] > tolerance:
        warnings.warn(
            f"basis.qoi_tolerance may not be met for the nonlinear output "
            f"{outputs.names[worst]}: deterministic solves bound the error of its mean and std "
            f"only by {errors[worst]:.1g} × std. It may have a kink in the variables",
            AccuracyWarning,
            stacklevel=2,
        )
    known = estimate.errors.get(OF_MOMENTS, estimate.errors[OWN])
    if OF_MOMENTS not in estimate.errors or errors[worst] > known.total:
        estimate.errors[OF_MOMENTS] = replace(known, basis=float(errors[worst]), subspace=0.0)


def _warn(
    shared: Study,
    name: str,
    method: Method,
    expansion: Expansion,
    estimate: Estimate,
    refinement: Refinement,
) -> None:
    """Warn of what the last pass leaves wrong."""
    tolerances, basis, of_fields = refinement.tolerances, expansion.basis, True
    if not tolerances:
        most, advice = (
            MOST_MISSED,
            f"Raise basis.degree above {basis.degree}, or set basis.tolerance,",
        )
    elif AT_SAMPLES not in estimate.errors:
        # An error at samples takes half its square from the std.
        most, of_fields = 5 * math.sqrt(tolerances.get(OF_MOMENTS, math.inf)), False
        advice = "Lower basis.qoi_tolerance"
    else:
        if (missed := estimate.errors[AT_SAMPLES].total) > tolerances[AT_SAMPLES]:
            warnings.warn(
                f"the adaptive basis of '{name}' meets basis.tolerance, but may miss {missed:.2g} "
                "of the std of the solution or an output, and more modes do not help",
                AccuracyWarning,
                stacklevel=2,
            )
        key = "qoi_tolerance" if tolerances[OWN] == tolerances.get(OF_MOMENTS) else "tolerance"
        most, advice = max(MOST_MISSED, tolerances[AT_SAMPLES]), f"Lower basis.{key}"
    if (seen := estimate.check) is None:
        return
    # The smaller bases of a sweep are there to show the convergence.
    if tolerances or len(basis) >= len(shared.largest):
        counted = answered_for(method, len(seen.errors))
        counted[: seen.n_fields] &= of_fields
        advice = f"{advice} for '{name}'. {method.advice}".rstrip(". ")
        shared.spot_check.warn(expansion, seen, counted, most, advice)
    shared.spot_check.warn_of_steps(expansion, seen)
