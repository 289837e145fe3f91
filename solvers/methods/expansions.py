"""From the unknowns U to the whole expansion, with its prescribed values and its outputs."""

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import ONE, Formula
from slspg.solvers.chaos.formulas.structure import polynomial_degree
from slspg.solvers.chaos.polynomials.basis import Basis
from slspg.solvers.chaos.polynomials.projection import chaos_formula
from slspg.solvers.methods.problem import Problem
from slspg.solvers.model.assembled import Model
from slspg.solvers.runtime import parallel
from slspg.solvers.sampling.sampler import Sampler
from slspg.solvers.surrogate.expansion import Expansion
from slspg.solvers.surrogate.outputs import Outputs


def storable(model: Model, factor: Formula) -> Formula:
    """A Python function cannot be stored, so its chaos expansion stands in."""
    if all(node.op != "opaque" for node in factor.subtrees()):
        return factor
    variables = model.variables
    return model.kept(factor, "expectations", lambda: chaos_formula(variables, factor))


def _fitted_expansion(problem: Problem, basis: Basis, coefficients: Array) -> Expansion:
    """U with the prescribed values and the outputs F·ũ, both by least squares at points."""
    system, rules, sampler = problem.system, problem.plan.points, Sampler.of(problem.model)
    moments = []
    for part in rules.fitting.parts(sampler.width):
        psi, values = basis(part.points), sampler.prescribed(part.points)
        if system.outputs:
            values = np.vstack([values, sampler.outputs(part.points, coefficients @ psi.T, values)])
        moments.append(values * part.weights @ psi)
    prescribed, fitted = np.split(rules.fit(np.sum(moments, axis=0)), [system.n_prescribed])
    # The ranks' rows differ in number, and so may their round-off.
    outputs = Outputs(basis, [ONE], system.comm.bcast(fitted)[None]) if system.outputs else None
    return Expansion(basis, coefficients, prescribed, outputs, system.space)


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
    """Σ φ_k·(F_k·U)·ψ, and the share of the prescribed values."""
    if not problem.system.outputs:
        return None
    model, (factors, matrices) = problem.model, problem.output_terms()
    products = parallel.total(model.comm, np.array([f @ coefficients for f in matrices]))
    terms = list(zip(factors, products, strict=True))
    for factor, share in problem.output_offsets():
        if _is_better_in_modes(factor, basis):
            terms.append((ONE, np.outer(share, model.moments().project([factor], basis))))
        else:
            terms.append((factor, np.outer(share, np.eye(1, len(basis)))))
    by_factor: dict[Formula, Array] = {}
    for factor, term in terms:
        by_factor[factor] = by_factor.get(factor, 0) + term
    stored_factors = [storable(model, factor) for factor in by_factor]
    return Outputs(basis, stored_factors, np.array(list(by_factor.values())))


def expansion_of(problem: Problem, basis: Basis, coefficients: Array) -> Expansion:
    if problem.fits_outputs:
        return _fitted_expansion(problem, basis, coefficients)
    prescribed = np.matmul(*prescribed_terms(problem, basis))
    outputs = outputs_of(problem, basis, coefficients)
    return Expansion(basis, coefficients, prescribed, outputs, problem.system.space)
