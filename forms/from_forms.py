"""A user's own Firedrake forms, with a law for each uncertain `Constant`."""

import re
from collections.abc import Mapping, Sequence
from functools import cache, partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients

from slspg.forms import firedrake_internals as internals
from slspg.forms.assembly.bases import basis_vectors
from slspg.forms.assembly.dirichlet import Condition
from slspg.forms.assembly.discretisation import Discretisation
from slspg.forms.assembly.near_null import layout_of
from slspg.forms.assembly.numbering import owned_values
from slspg.forms.assembly.snapshots import LinearForm
from slspg.forms.mesh.meshes import labels
from slspg.forms.symbolic.symbols import Symbols
from slspg.solvers.chaos.laws import Law, Variables
from slspg.solvers.errors import InputError
from slspg.solvers.system import ParameterizedSystem, Term


def system_from_forms(
    a: Any,
    L: Any,
    bcs: Any,
    laws: Mapping[Any, Law],
    outputs: Any = (),
    correlation: Any = None,
    near_nullspace: Any = None,
) -> ParameterizedSystem:
    """The system A(ξ)u = b(ξ) of a(u, v) = L(v), with A_ij = a(φ_j, φ_i) and b_i = L(φ_i).

    `laws` maps each uncertain constant to its law, in the order of the variables. Each of the
    linear forms `outputs` is a row of F(ξ). Other constants and functions are read now. Nothing
    that was passed is changed. `correlation` is that of the variables' normal scores.
    `near_nullspace` is a basis of Firedrake's, for multigrid.
    """
    space = _space_of(a)
    symbols = Symbols(_variables(laws).correlated(correlation))
    rewrite = _Rewriter(laws, symbols)
    conditions = [_condition(bc, space, rewrite, f"bcs[{k}]") for k, bc in enumerate(_listed(bcs))]
    discretisation = Discretisation(space, symbols, [(rewrite(a), "a")], conditions)
    load = _linear_form(L, discretisation, rewrite, "L")
    rows = [
        _linear_form(f, discretisation, rewrite, f"outputs[{k}]")
        for k, f in enumerate(_listed(outputs))
    ]
    for constant, name in zip(laws, symbols.variables.names, strict=True):
        if constant not in rewrite.met:
            raise InputError(f"'{name}' has a law, but no form or condition holds it", "laws")
    modes = np.zeros((discretisation.numbering.size, 0))
    if near_nullspace is not None:
        modes = basis_vectors(near_nullspace, space, "near_nullspace")
    layout = cache(partial(layout_of, discretisation.numbering, modes))
    return discretisation.system(
        load, rows, layout=layout, advice_if_singular=_advice_if_singular(space)
    )


def _advice_if_singular(space: Any) -> str:
    if len(space) > 1:
        cause = "a pressure or other field that is fixed only up to a constant, for unstable spaces"
    elif space.value_shape:
        cause = "a rigid motion or a gradient that no condition or term holds"
    else:
        cause = "a part of the domain with no Dirichlet condition, Robin term or reaction"
    return f"Look for {cause}, or for coefficients that differ by more than 12 decades"


def _listed(given: Any) -> Sequence[Any]:
    if given is None:
        return ()
    return given if isinstance(given, list | tuple) else [given]


def _is_in_real_space(coefficient: Any) -> bool:
    """Whether this is a function on Firedrake's space "R", which serves as a constant."""
    return isinstance(coefficient, fd.Function) and coefficient.ufl_element().family() == "Real"


def _space_of(a: Any) -> Any:
    """The function space of a bilinear form, after checking that the form is supported."""
    if not isinstance(a, ufl.Form) or len(a.arguments()) != 2:
        raise InputError("expected a bilinear form, with a trial and a test function", "a")
    test, trial = (argument.function_space() for argument in a.arguments())
    if test != trial:
        raise InputError("the trial and the test function must share one space", "a")
    if any(part.ufl_element().family() == "Real" or part.boundary_set for part in test):
        raise InputError("Real and restricted function spaces are not supported", "a")
    if len(ufl.domain.extract_domains(a)) > 1:
        raise InputError("forms on several meshes are not supported", "a")
    _check_integrals(a, "a")
    return test


def _check_integrals(form: Any, key: str) -> None:
    """Refuse a form that is not linear in its arguments, or names a subdomain the mesh lacks."""
    if not internals.is_multilinear(form):
        cause = "each of its terms must be linear in each argument: split it with lhs and rhs"
        raise InputError(cause, key)
    for integral in form.integrals():
        mesh, given = integral.ufl_domain(), integral.subdomain_id()
        if isinstance(given, str):
            continue
        on_cells = integral.integral_type() in ("cell", "interior_facet_horiz")
        on_cells |= integral.integral_type().endswith(("_top", "_bottom"))
        known = labels(mesh, internals.CELL_IDS if on_cells else internals.FACET_IDS)
        if unknown := sorted(set(np.atleast_1d(given).tolist()) - {*known, internals.UNMARKED_ID}):
            raise InputError(f"unknown subdomain id {unknown[0]}: the mesh has {known}", key)


def _variables(laws: Mapping[Any, Law]) -> Variables:
    """A variable for each constant, with the name that the user gave it, or else xi[m]."""
    if not isinstance(laws, Mapping) or not laws:
        raise InputError("expected a dictionary with a law for each uncertain Constant", "laws")
    names: list[str] = []
    for m, (constant, law) in enumerate(laws.items()):
        if not (isinstance(constant, fd.Constant) or _is_in_real_space(constant)):
            raise InputError(f"each key must be a Constant, got {type(constant).__name__}", "laws")
        if constant.ufl_shape:
            advice = "make a vector or tensor from scalar ones with as_vector or as_tensor"
            raise InputError(f"a Constant with a law must be scalar: {advice}", "laws")
        if not isinstance(law, Law):
            raise InputError(f"expected a law made by slspg.law, got {law!r}", "laws")
        name = constant.name() if _is_in_real_space(constant) else constant.name
        is_automatic = re.fullmatch(r"(constant|function)_\d+", name)
        names.append(f"xi[{m}]" if is_automatic else name)
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"two constants have the name '{repeated[0]}'", "laws")
    return Variables(names, list(laws.values()))


class _Rewriter:
    """Puts the symbols in the place of uncertain constants, and copies in that of other data.

    `met` maps each constant or function that was seen so far to what stands in for it.
    """

    def __init__(self, laws: Mapping[Any, Law], symbols: Symbols) -> None:
        formula = symbols.variables.formula
        self._uncertain = {c: symbols.expression(formula(m)) for m, c in enumerate(laws)}
        self.met: dict[Any, Any] = {}

    def __call__(self, given: Any) -> Any:
        # A derivative with respect to a constant or function must be taken before that goes.
        expanded = expand_derivatives(given)
        for item in (*internals.constants_in(given), *extract_coefficients(given)):
            if item not in self.met:
                self.met[item] = self._stand_in(item)
        return ufl.replace(expanded, self.met)

    def _stand_in(self, item: Any) -> Any:
        if item in self._uncertain:
            return self._uncertain[item]
        if isinstance(item, fd.Constant) or _is_in_real_space(item):
            return fd.Constant(item.dat.data_ro.reshape(item.ufl_shape))
        return item.copy(deepcopy=True)


def _condition(bc: Any, space: Any, rewrite: _Rewriter, key: str) -> Condition:
    if not isinstance(bc, fd.DirichletBC):
        raise InputError(f"expected a DirichletBC, got {type(bc).__name__}", key)
    if internals.whole_space(bc) != space:
        raise InputError("is not on the space of the bilinear form, or a part of it", key)
    try:
        _ = bc.nodes
    except LookupError:
        known = labels(space.mesh().unique(), internals.FACET_IDS)
        raise InputError(f"unknown id in {bc.sub_domain}: the mesh has {known}", key) from None
    value = internals.stated_value(bc)
    if isinstance(value, list | tuple | np.ndarray):
        value = ufl.as_tensor(value)
    shape = bc.function_space().value_shape
    if value.ufl_shape != shape:
        value = value * ufl.as_tensor(np.ones(shape).tolist())
    return Condition(bc, rewrite(value), key)


def _linear_form(
    form: Any, discretisation: Discretisation, rewrite: _Rewriter, key: str
) -> LinearForm:
    """The user's form, cofunction or weighted sum of them, checked and rewritten."""
    if isinstance(form, ufl.ZeroBaseForm) or (isinstance(form, int | float) and form == 0):
        return LinearForm()
    if isinstance(form, ufl.Form) and expand_derivatives(form).empty():
        return LinearForm()
    arguments = form.arguments() if isinstance(form, ufl.BaseForm) else ()
    if [a.function_space() for a in arguments] != [discretisation.numbering.function_space]:
        raise InputError("expected a linear form on the space of the bilinear form", key)
    forms, vectors = [], []
    if isinstance(form, ufl.FormSum):
        parts, weights = form.components(), form.weights()
    else:
        parts, weights = [form], [1]
    for part, weight in zip(parts, weights, strict=True):
        if isinstance(part, ufl.Form):
            _check_integrals(part, key)
            as_test = {a: fd.TestFunction(a.function_space()) for a in part.arguments()}
            forms.append((rewrite(ufl.replace(weight * part, as_test)), key))
        elif isinstance(part, fd.Cofunction):
            factor = discretisation.symbols.formula(rewrite(ufl.as_ufl(weight)))
            vectors.append(Term(factor, owned_values(part).copy, key))
        else:
            raise InputError(f"assemble the {type(part).__name__} into a Cofunction first", key)
    return LinearForm(forms, vectors)
