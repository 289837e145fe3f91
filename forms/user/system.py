"""The parameterized system of a user's own forms."""

from collections.abc import Mapping
from functools import cache, partial
from typing import Any

import numpy as np

from slspg.forms.assembly.bases import basis_vectors
from slspg.forms.assembly.dirichlet import prescribed_dofs
from slspg.forms.assembly.discretisation import Discretisation
from slspg.forms.assembly.near_null import layout_of
from slspg.forms.assembly.null_space import NullSpace
from slspg.forms.assembly.numbering import Numbering
from slspg.forms.assembly.outputs import with_outputs
from slspg.forms.random_fields.karhunen_loeve import fields_among
from slspg.forms.symbolic.symbols import Symbols
from slspg.forms.user.outputs import UserOutputs
from slspg.forms.user.rewriting import Rewriter, variables_of
from slspg.forms.user.statement import Statement, listed, space_of
from slspg.solvers.chaos.laws import Law
from slspg.solvers.errors import InputError
from slspg.solvers.outputs import Labels
from slspg.solvers.system import ParameterizedSystem


def system_from_forms(
    problem: Statement,
    laws: Mapping[Any, Law],
    outputs: Any = (),
    correlation: Any = None,
    nullspace: Any = None,
    near_nullspace: Any = None,
) -> ParameterizedSystem:
    """The system A(ξ)u = b(ξ) of a(u, v) = L(v), with A_ij = a(φ_j, φ_i) and b_i = L(φ_i).

    `laws` maps each uncertain constant to its law, in the order of the variables. Other constants
    and functions are read now. `correlation` is that of the variables' normal scores. The null
    spaces are bases of Firedrake's.
    """
    space = space_of(problem.a)
    symbols = Symbols(variables_of(laws).correlated(correlation))
    rewrite = Rewriter(laws, symbols)
    bcs = enumerate(listed(problem.bcs))
    conditions = [rewrite.condition(bc, space, f"bcs[{k}]") for k, bc in bcs]
    held, null = prescribed_dofs(conditions), None
    if nullspace is not None:
        null = NullSpace(space, basis_vectors(nullspace, space, "nullspace"), held)
    numbering = Numbering(space, np.append(held, null.pins) if null else held)
    discretisation = Discretisation(numbering, symbols, [(rewrite(problem.a), "a")], conditions)
    load = rewrite.linear_form(problem.L, space, "L")
    reader = UserOutputs(discretisation, rewrite, problem.solution)
    blocks, names = reader.read(outputs)
    for constant, name in zip(laws, symbols.variables.names, strict=True):
        # There is no telling what a Python function reads.
        if constant not in rewrite.met and not reader.has_functions:
            raise InputError(f"'{name}' has a law, but no form or condition holds it", "laws")
    modes = np.zeros((numbering.size, 0))
    if near_nullspace is not None:
        modes = basis_vectors(near_nullspace, space, "near_nullspace")
    system = discretisation.system(
        load,
        layout=cache(partial(layout_of, numbering, modes)),
        labels=Labels(names, groups=fields_among(list(laws))),
        advice_if_singular=_advice_if_singular(space),
    )
    system = with_outputs(system, blocks)
    return null.applied(system, discretisation, load) if null else system


def _advice_if_singular(space: Any) -> str:
    if len(space) > 1:
        cause = "a pressure or other field that is fixed only up to a constant, for unstable spaces"
    elif space.value_shape:
        cause = "a rigid motion or a gradient that no condition or term holds"
    else:
        cause = "a part of the domain with no Dirichlet condition, Robin term or reaction"
    return (
        f"Look for {cause}, or for coefficients that differ by more than 12 decades. "
        "If the solution is meant to be fixed only up to some vectors, pass them as nullspace="
    )
