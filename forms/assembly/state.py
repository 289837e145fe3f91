"""The solution inside forms, and the parts of a residual that hold it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients

from slspg.forms import firedrake_internals as internals
from slspg.forms.assembly.quadrature import with_quadrature_rules
from slspg.forms.spaces.numbering import Numbering
from slspg.solvers.model.system import States

# Forms in the constants of a `Symbols`, each with the key that names it in messages.
KeyedForms = list[tuple[Any, str]]


class State:
    """The solution `u` as forms hold it. Within a time step, its `rate` is shift·(u − known)."""

    def __init__(self, space: Any) -> None:
        self.u, self.known, self.shift = fd.Function(space), fd.Function(space), fd.Constant(0.0)
        self.trial, self.rate = fd.TrialFunction(space), self.shift * (self.u - self.known)

    def move_to(self, numbering: Numbering, at: States) -> None:
        """Give the functions the values of a single state."""
        self.shift.assign(at.shift)
        for function, values in ((self.u, at.values), (self.known, at.known)):
            if values is not None:
                free, prescribed = numbering.complete(*np.split(values, [len(numbering.free)]))
                numbering.assign(function, free[:, 0], prescribed[:, 0])

    def is_in(self, form: Any) -> bool:
        return self.u in extract_coefficients(form)

    def slope(self, form: Any) -> Any:
        """Return the derivative with respect to u, as a form in the trial function."""
        return expand_derivatives(fd.derivative(form, self.u, self.trial))

    def applied(self, bilinear: Any, to: Any) -> Any:
        return expand_derivatives(ufl.replace(bilinear, {self.trial: to}))


def _present(forms: KeyedForms) -> KeyedForms:
    return [(form, key) for form, key in forms if not form.empty()]


@dataclass(eq=False)
class Parts:
    """A residual split as R(u; v) = m(∂u/∂t, v) + a(u, v) − L(v) + N(u; v).

    Only N holds the `state`.
    """

    state: State
    has_time: bool = False
    mass: KeyedForms = field(default_factory=list)
    bilinear: KeyedForms = field(default_factory=list)
    linear: KeyedForms = field(default_factory=list)
    nonlinear: KeyedForms = field(default_factory=list)

    def add_residual(self, form: Any, key: str) -> None:
        """Add a residual form. Its integrals that are affine in u join a and L, and the rest N."""
        state = self.state
        for integral in with_quadrature_rules(internals.form_in_index_notation(form)):
            term = ufl.Form([integral])
            if state.is_in(slope := state.slope(term)) or internals.branches_on(term, state.u):
                self.nonlinear.append((term, key))
                continue
            offset = ufl.replace(term, {state.u: ufl.zero(*state.u.ufl_shape)})
            self.bilinear += _present([(slope, key)])
            self.linear += [(-rest, key) for rest, _ in _present([(offset, key)])]

    def add(self, bilinear: KeyedForms, linear: KeyedForms) -> None:
        """Add terms of a and of L, whose coefficients may hold u."""
        for form, key in bilinear:
            if self.state.is_in(form):
                self.add_residual(self.state.applied(form, self.state.u), key)
            else:
                self.bilinear.append((form, key))
        for form, key in linear:
            if self.state.is_in(form):
                self.add_residual(-form, key)
            else:
                self.linear.append((form, key))

    def add_mass(self, form: Any, key: str) -> None:
        if self.state.is_in(form):
            applied = internals.form_in_index_notation(self.state.applied(form, self.state.rate))
            self.nonlinear += [(ufl.Form([i]), key) for i in with_quadrature_rules(applied)]
        else:
            self.mass.append((form, key))

    @property
    def is_linear_and_steady(self) -> bool:
        """Whether the problem is linear and steady: a(u, v) = L(v)."""
        return not (self.nonlinear or self.has_time)

    @cached_property
    def _slopes(self) -> KeyedForms:
        return _present([(self.state.slope(form), key) for form, key in self.nonlinear])

    @cached_property
    def tangent(self) -> KeyedForms:
        """The Jacobian J at the state."""
        masses = [(self.state.shift * form, key) for form, key in self.mass]
        return [*self.bilinear, *masses, *self._slopes]

    @cached_property
    def remainder(self) -> KeyedForms:
        """The forms of J·u − R − L at the state. With L, they are the load of a Newton step."""
        state = self.state
        return [
            *((state.applied(form, state.shift * state.known), key) for form, key in self.mass),
            *((state.applied(form, state.u), key) for form, key in self._slopes),
            *((-form, key) for form, key in self.nonlinear),
        ]
