"""From the unknowns U to the whole expansion, with its prescribed values and its outputs."""

from dataclasses import replace

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import ONE, Formula
from slspg.solvers.chaos.formulas.structure import polynomial_degree
from slspg.solvers.chaos.polynomials.basis import Basis
from slspg.solvers.chaos.polynomials.projection import chaos_formula
from slspg.solvers.methods.history import History
from slspg.solvers.methods.problem import Problem
from slspg.solvers.model.model import Model
from slspg.solvers.model.system import ParameterizedSystem
from slspg.solvers.runtime import parallel
from slspg.solvers.surrogate.expansion import Expansion
from slspg.solvers.surrogate.outputs import Outputs


def storable(model: Model, factor: Formula) -> Formula:
    """A Python function cannot be stored, so its chaos expansion stands in."""
    if all(node.op != "opaque" for node in factor.subtrees()):
        return factor
    variables = model.variables
    return model.kept(factor, "expectations", lambda: chaos_formula(variables, factor))


def _fitted_outputs(problem: Problem, basis: Basis, coefficients: Array) -> Outputs:
    """Return the outputs F·ũ, by least squares at samples."""

    def outputs(samples: Array) -> Array:
        psi = problem.fit.psi(samples)
        return problem.model.at(samples).outputs(coefficients, psi=psi, with_functionals=False)

    return Outputs(basis, [ONE], problem.fit(outputs)[None])


def prescribed_terms(problem: Problem, basis: Basis) -> tuple[Array, Array]:
    """The projection of the prescribed values, as the product of n_p × J and J × n_ψ."""
    prescribed = problem.separator.separated().prescribed()
    return prescribed.columns, problem.model.moments().project(prescribed.factors, basis)


def _is_better_in_modes(factor: Formula, basis: Basis) -> bool:
    """Whether the basis holds a factor whose products with the modes could lack moments."""
    used, laws = sorted(factor.variables), basis.variables.laws
    is_held = polynomial_degree(factor) == 1 and basis.degrees[used].all()
    return bool(is_held) and not all(laws[m].has_all_moments for m in used)


def outputs_of(problem: Problem, basis: Basis, coefficients: Array) -> Outputs | None:
    """Σ φ_k·(F_k·U)·ψ, with what the prescribed values add."""
    if not problem.system.outputs:
        return None
    model, (factors, matrices) = problem.model, problem.output_terms()
    products = parallel.total(model.comm, np.array([f @ coefficients for f in matrices]))
    terms = list(zip(factors, products, strict=True))
    for factor, offset in problem.output_offsets():
        if _is_better_in_modes(factor, basis):
            terms.append((ONE, np.outer(offset, model.moments().project([factor], basis))))
        else:
            terms.append((factor, np.outer(offset, np.eye(1, len(basis)))))
    by_factor: dict[Formula, Array] = {}
    for factor, term in terms:
        by_factor[factor] = by_factor.get(factor, 0) + term
    stored_factors = [storable(model, factor) for factor in by_factor]
    return Outputs(basis, stored_factors, np.array(list(by_factor.values())))


def expansion_of(
    problem: Problem, coefficients: Array, history: History | None = None
) -> Expansion:
    """Return U with its prescribed values and outputs. In time, those at the end of the history."""
    basis, steps, outputs = problem.resolution.basis, problem.resolution.steps, None
    if not problem.fits_outputs:
        prescribed = np.matmul(*prescribed_terms(problem, basis))
        outputs = outputs_of(problem, basis, coefficients)
    else:
        prescribed = problem.fitted_prescribed(steps.stages(steps.count)[-1] if steps else None)
        if history and history.n_outputs:
            outputs = Outputs(basis, [ONE], history.coefficients[-1:, : history.n_outputs].copy())
        elif problem.system.outputs:
            outputs = _fitted_outputs(problem, basis, coefficients)
    return Expansion(basis, coefficients, prescribed, outputs, problem.system.space)


def completed(system: ParameterizedSystem, expansion: Expansion) -> Expansion:
    """Return the expansion that users see, as where a null space is taken out."""
    columns, prescribed = system.completed(expansion.columns, expansion.prescribed)
    return replace(expansion, columns=columns, prescribed=prescribed)
