"""From a user's constants to the project's symbols, with nothing that was passed being changed."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients

from slspg.forms import firedrake_internals as internals
from slspg.forms.assembly.dirichlet import Condition
from slspg.forms.assembly.snapshots import LinearForm
from slspg.forms.mesh.domain import labels
from slspg.forms.spaces.numbering import owned_values
from slspg.forms.symbolic.symbols import Symbols
from slspg.forms.user.data import holding, is_constant, is_in_real_space
from slspg.forms.user.measures import compiler_parameters, with_settings, without_subdomain_data
from slspg.forms.user.statement import check_integrals
from slspg.solvers.arrays import Array
from slspg.solvers.chaos.laws.base import Law
from slspg.solvers.chaos.laws.variables import Variables
from slspg.solvers.errors import InputError
from slspg.solvers.model.system import Term
from slspg.solvers.runtime import parallel


def variables_of(laws: Mapping[Any, Law]) -> Variables:
    """Return a variable for each constant, with the name that the user gave it, or else xi[m]."""
    names: list[str] = []
    for m, constant in enumerate(laws):
        if not is_constant(constant):
            raise InputError(f"each key must be a Constant, got {type(constant).__name__}", "laws")
        if constant.ufl_shape:
            advice = "make a vector or tensor from scalar ones with as_vector or as_tensor"
            raise InputError(f"a Constant with a law must be scalar: {advice}", "laws")
        name = constant.name() if is_in_real_space(constant) else constant.name
        is_automatic = re.fullmatch(r"(constant|function)_\d+", name)
        names.append(f"xi[{m}]" if is_automatic else name)
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"two constants have the name '{repeated[0]}'", "laws")
    return Variables(names, list(laws.values()), aliases={c: m for m, c in enumerate(laws)})


def _is_applied_as_usual(bc: Any, value: Any, key: str) -> bool:
    """Return whether a subclass of `DirichletBC` sets just what its value and nodes say."""
    own, usual = (fd.Function(internals.whole_space(bc)) for _ in range(2))
    bc.apply(own)
    Condition(bc, value, key).applied(value).apply(usual)
    is_same = np.allclose(owned_values(own), owned_values(usual), rtol=1e-12, atol=0)
    return parallel.everywhere(own.comm, is_same)


class Rewriter:
    """Replaces uncertain constants by the symbols, and other data by copies.

    `met` maps each constant or function that was seen so far to what stands in for it.
    """

    def __init__(self, uncertain: Sequence[Any], symbols: Symbols) -> None:
        formula = symbols.variables.formula
        self._uncertain = {c: symbols.expression(formula(m)) for m, c in enumerate(uncertain)}
        self.symbols = symbols
        self.met: dict[Any, Any] = {}
        self._cofunctions: dict[Any, Any] = {}

    def __call__(self, given: Any) -> Any:
        # A derivative with respect to a constant or function must be taken before that goes.
        expanded = expand_derivatives(given)
        for item in (*internals.constants_in(given), *extract_coefficients(given)):
            if item not in self.met:
                self.met[item] = self._stand_in(item)
        rewritten = ufl.replace(expanded, self.met)
        if operators := internals.operators_in(rewritten):
            return ufl.replace(rewritten, {o: self.symbols.assembled(o) for o in operators})
        return rewritten

    def form(
        self,
        form: Any,
        key: str,
        compiler: Mapping[str, Any] | None = None,
        *,
        is_alone: bool = False,
    ) -> Any:
        """Return the rewritten form, with its measures read as `measures` describes.

        `compiler` has the form compiler's parameters, which by default are the global ones.
        """
        form = without_subdomain_data(form, key, is_alone=is_alone)
        return self(with_settings(form, compiler or compiler_parameters()))

    def _stand_in(self, item: Any) -> Any:
        if item in self._uncertain:
            return self._uncertain[item]
        if is_constant(item):
            return fd.Constant(item.dat.data_ro.reshape(item.ufl_shape))
        return item.copy(deepcopy=True)

    @contextmanager
    def constants_at(self, point: Array) -> Iterator[None]:
        """Give the user's own constants their values at a sample, within the block."""
        before = [float(constant) for constant in self._uncertain]
        try:
            for constant, value in zip(
                self._uncertain, self.symbols.variables.physical(point), strict=False
            ):
                constant.assign(float(value))
            yield
        finally:
            for constant, value in zip(self._uncertain, before, strict=True):
                constant.assign(value)

    @contextmanager
    def as_read(self, zeroed: Any = None) -> Iterator[None]:
        """Give the user's own objects the values of their stand-ins, within the block.

        Those values are the symbols' sample, the state, and the data as they were read. The
        function `zeroed` is zero, unless something stands in for it.
        """
        data = {item: value for item, value in self.met.items() if item not in self._uncertain}
        if zeroed is not None and zeroed not in data:
            data[zeroed] = fd.Function(zeroed.function_space())
        with self.constants_at(self.symbols.point), ExitStack() as stack:
            for item, value in (data | self._cofunctions).items():
                stack.enter_context(holding(item, value))
            yield

    def condition(self, bc: Any, space: Any, key: str) -> Condition:
        if not isinstance(bc, fd.DirichletBC):
            raise InputError(f"expected a DirichletBC, got {type(bc).__name__}", key)
        if internals.whole_space(bc) != space:
            raise InputError("is not on the space of the solution, or a part of it", key)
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
        if type(bc) is not fd.DirichletBC and not _is_applied_as_usual(bc, value, key):
            cause = (
                f"{type(bc).__name__} sets other values or nodes than its function_arg and nodes"
            )
            raise InputError(f"{cause}, which are all that can be read of a condition", key)
        return Condition(bc, self(value), key)

    def linear_form(
        self, form: Any, space: Any, key: str, compiler: Mapping[str, Any] | None = None
    ) -> LinearForm:
        """Return the user's form, cofunction or weighted sum of them, checked and rewritten."""
        if internals.is_zero(form):
            return LinearForm()
        if isinstance(form, fd.slate.TensorBase):
            raise InputError("a Slate tensor is not supported: assemble it first", key)
        arguments = form.arguments() if isinstance(form, ufl.BaseForm) else ()
        if [a.function_space() for a in arguments] != [space]:
            raise InputError("expected a linear form on the space of the bilinear form", key)
        forms, vectors = [], []
        if isinstance(form, ufl.FormSum):
            parts, weights = form.components(), form.weights()
        else:
            parts, weights = [form], [1]
        for part, weight in zip(parts, weights, strict=True):
            if isinstance(part, ufl.Form):
                check_integrals(part, key)
                as_test = {a: fd.TestFunction(a.function_space()) for a in part.arguments()}
                tested = ufl.replace(weight * part, as_test)
                forms.append((self.form(tested, key, compiler, is_alone=True), key))
            elif isinstance(part, fd.Cofunction):
                factor = self.symbols.formula(self(ufl.as_ufl(weight)))
                own = self._cofunctions.setdefault(part, part.copy(deepcopy=True))
                vectors.append(Term(factor, partial(owned_values, own), key))
            else:
                raise InputError(f"assemble the {type(part).__name__} into a Cofunction first", key)
        return LinearForm(forms, vectors)
