"""From integrals that hold the variables to terms θ(ξ)·(entries free of ξ)."""

from collections.abc import Callable, Hashable, Iterator
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from slspg.forms import firedrake_internals as internals
from slspg.forms.assembly.by_point import ByPoint
from slspg.forms.assembly.kernels import Assembly, Kernel
from slspg.forms.assembly.quadrature import scalar_elements, with_quadrature_rules
from slspg.forms.assembly.spatial_points import SpatialPoints, quadrature_space, require_finite
from slspg.forms.assembly.terms import AnyTerm, mapped, term_of
from slspg.forms.symbolic.splitting import split
from slspg.forms.symbolic.symbols import NoFormulaError, Symbols
from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import ONE, Formula
from slspg.solvers.chaos.formulas.separation import separate
from slspg.solvers.model.system import FieldTerm, PointEntries, Term


class Integrals:
    """Turns forms into terms that assemble to a `Kernel`'s entries.

    A coefficient reaches its kernel in one of two ways. In a cell integral it is *tabulated*:
    passed as values at the quadrature points, so that one kernel serves every coefficient. Where
    Firedrake has no space for such values, as on facets, it is *compiled* into the kernel.
    """

    def __init__(self, assembly: Assembly, symbols: Symbols) -> None:
        self.assembly, self.symbols = assembly, symbols
        self.mesh = assembly.numbering.function_space.mesh().unique()
        self._quadrature: dict[Hashable, tuple[SpatialPoints, Any]] = {}
        self._by_point: dict[Kernel, ByPoint] = {}
        self._likely_by_point: dict[ByPoint, None] = {}

    def terms(self, form: Any, key: str | None) -> Iterator[AnyTerm]:
        """Write the form as Σ θ(ξ)·∫ f(x)·m(x, ξ)·r(u, v), and yield a term for each summand.

        An integral that cannot be split is one term, which is assembled anew at each ξ.
        """
        for integral in with_quadrature_rules(internals.form_in_index_notation(form)):
            try:
                pairs = split(integral.integrand(), self.symbols)
            except NoFormulaError:
                yield self._compiled_term(ONE, ONE, integral, key)
                continue
            tabulated = self.has_quadrature_space(integral)
            points = self.quadrature(integral)[0] if tabulated else self.centres
            probe = points.probe(self.symbols.variables)
            for coefficient, rest in pairs.items():
                remainder = integral.reconstruct(integrand=rest)
                for factor, deterministic, mixed in separate(coefficient, probe):
                    if tabulated:
                        yield self._tabulated_term(factor, deterministic, mixed, remainder, key)
                    else:
                        yield self._compiled_term(factor, deterministic * mixed, remainder, key)

    @cached_property
    def centres(self) -> SpatialPoints:
        """The cells' centres, which stand in where a coefficient's own points are not known."""
        return SpatialPoints(fd.FunctionSpace(self.mesh, "DG", 0))

    def warm_up(self) -> None:
        """Compile the kernels now, so that a run's time leaves that out."""
        for kernel in self.assembly.kernels.values():
            kernel.entries()
        for by_point in self._likely_by_point:
            by_point.warm_up()
        for points, _ in self._quadrature.values():
            points.forget_leaves()

    def quadrature(self, measure: Any) -> tuple[SpatialPoints, Any]:
        """Return the quadrature points of a cell integral or measure, and a function on them."""
        metadata, subdomain = measure.metadata(), measure.subdomain_id()
        degree, scheme = metadata["quadrature_degree"], metadata.get("quadrature_rule", "default")
        key = degree, scheme, subdomain
        if key not in self._quadrature:
            space, chosen = quadrature_space(self.mesh, degree, scheme), None
            if subdomain != "everywhere":
                cells = self.mesh.cell_subset(subdomain).indices
                chosen = space.cell_node_list[cells[cells < self.mesh.cell_set.size]].ravel()
            self._quadrature[key] = SpatialPoints(space, chosen), fd.Function(space)
        return self._quadrature[key]

    def has_quadrature_space(self, integral: Any) -> bool:
        if integral.integral_type() != "cell" or self.mesh.extruded:
            return False
        scheme = integral.metadata().get("quadrature_rule", "default")
        is_hexahedral = self.mesh.ufl_cell().cellname == "hexahedron"
        # Such a space has one degree and a named scheme, and on hexahedra only Gauss points.
        if not isinstance(scheme, str) or (is_hexahedral and scheme != "default"):
            return False
        if np.ndim(integral.metadata()["quadrature_degree"]):
            return False
        return not has_macro_element(integral)

    def _compiled_term(
        self, factor: Formula, inner: Formula, integral: Any, key: str | None
    ) -> AnyTerm:
        """Return the term factor(ξ)·∫ inner(x, ξ)·r, with `inner` compiled into the kernel."""
        scale = 1.0
        if inner.op == "number":  # It stays outside, so that one kernel serves all numbers.
            scale, inner = inner.value, ONE
        integrand = self.symbols.expression(inner) * integral.integrand()
        kernel = self.assembly.kernel(ufl.Form([integral.reconstruct(integrand=integrand)]))
        term = term_of(factor, kernel.entries, integrand, self.symbols, key)
        if isinstance(term, Term):
            require_finite(scale * kernel.entries(), self.mesh.comm, key)
        return mapped([term], lambda entries: scale * entries)[0]

    def _tabulated_term(
        self,
        factor: Formula,
        deterministic: Formula,
        mixed: Formula,
        integral: Any,
        key: str | None,
    ) -> AnyTerm:
        """Return the term θ(ξ)·∫ f(x)·m(x, ξ)·r, with f·m passed at the quadrature points."""
        points, point_values = self.quadrature(integral)
        form = ufl.Form([integral.reconstruct(integrand=point_values * integral.integrand())])
        kernel = self.assembly.kernel(form)
        require_finite(points.values(deterministic), self.mesh.comm, key)

        def entries(values: Array) -> Array:
            point_values.dat.data_wo[points.chosen] = values
            return kernel.entries()

        if mixed == ONE:
            return Term(factor, lambda: entries(points.values(deterministic)), key)
        weights = points.values(deterministic)
        by_point: Callable[[], PointEntries] | None = None
        if len(self.assembly.numbering.function_space) == 1 and form.arguments():
            new = ByPoint(form, point_values, points, self.assembly.numbering)
            by_point = partial(self._by_point.setdefault(kernel, new).entries, weights)
            if len(mixed.variables) > 1:  # With one variable, solvers have no use for it.
                self._likely_by_point[self._by_point[kernel]] = None
        field = points.field(mixed)
        return FieldTerm(factor, field, lambda values: entries(weights * values), key, by_point)


def has_macro_element(form: Any) -> bool:
    """Return whether the form has a macro element, which makes its quadrature rule composite."""
    return any(map(internals.is_macro_element, scalar_elements(form)))
