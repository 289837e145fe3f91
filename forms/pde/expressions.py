"""A parameter file's formulas on a mesh: its coordinates, random fields, regions and solution."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import firedrake as fd
import numpy as np

from slspg.forms import firedrake_internals as internals
from slspg.forms.mesh.domain import Domain, labels
from slspg.forms.mesh.sides import Link
from slspg.forms.problem import AXES, REGION, SOLUTION, InRegion, Problem, RegionList
from slspg.forms.random_fields.karhunen_loeve import karhunen_loeve
from slspg.forms.symbolic.symbols import Symbols
from slspg.solvers.chaos.formulas.formula import ZERO, Formula, spatial
from slspg.solvers.errors import InputError
from slspg.solvers.runtime import parallel


class Expressions:
    """Translates a formula of a parameter file, with its key, to UFL. Collective throughout."""

    def __init__(self, problem: Problem, domain: Domain, u: Any, links: Sequence[Link]) -> None:
        variables, time = problem.variables, problem.time
        self.symbols = Symbols(variables.with_time(time.end) if time else variables)
        self._domain, self.mesh, self.solution = domain, domain.mesh, spatial(u)
        self.n_random = len(variables)
        axes = zip(AXES, fd.SpatialCoordinate(self.mesh), strict=False)
        self._leaves: dict[Hashable, Formula] = {name: spatial(x) for name, x in axes}
        self._leaves[SOLUTION] = self.solution
        self.variance_fractions: dict[str, float] = {}
        for field in problem.fields:
            modes = karhunen_loeve(self.mesh, field, problem.element.degree, links)
            self._leaves |= {(field.name, m): mode for m, mode in enumerate(modes.formulas)}
            self.variance_fractions[field.name] = modes.variance_fraction

    def _require_one_each(self, regions: list[int], key: str, *, cover: bool) -> None:
        counts = np.sum([self._domain.indicator(n).dat.data_ro for n in regions], axis=0)
        if not parallel.everywhere(self.mesh.comm, (counts <= 1).all()):
            raise InputError(f"some cells are in more than one of the regions {regions}", key)
        if cover and not parallel.everywhere(self.mesh.comm, counts.all()):
            others = sorted(set(labels(self.mesh, internals.CELL_IDS)) - set(regions))
            which = f" (regions {others})" if others else ""
            raise InputError(f"some cells have no value{which}: list them, or add `default`", key)

    def _region_ids(self, key: str) -> Any:
        if not (regions := labels(self.mesh, internals.CELL_IDS)):
            raise InputError("`region` needs a Gmsh mesh whose cells are in physical groups", key)
        self._require_one_each(regions, key, cover=False)
        ids = fd.Function(fd.FunctionSpace(self.mesh, "DG", 0))
        ids.dat.data[:] = sum(n * self._domain.indicator(n).dat.data_ro for n in regions)
        return ids

    def _leaf(self, name: Hashable, key: str) -> Formula:
        if isinstance(name, InRegion):
            return spatial(self._domain.indicator(self._domain.region(name.group, key)))
        if isinstance(name, RegionList):
            regions = [self._domain.region(group, key) for group in name.groups]
            self._require_one_each(regions, key, cover=name.must_cover)
            return ZERO
        if name == REGION:
            return spatial(self._region_ids(key))
        raise InputError(f"a {self.mesh.geometric_dimension}-D mesh has no coordinate {name}", key)

    def on_mesh(
        self, formula: Formula, key: str, given: dict[str, Formula] | None = None
    ) -> Formula:
        """Return the formula with UFL expressions as its spatial leaves, or with those `given`."""

        def leaf(node: Formula) -> Formula:
            if node.op != "spatial":
                return node
            if given and node.value in given:
                return given[node.value]
            if node.value not in self._leaves:
                self._leaves[node.value] = self._leaf(node.value, key)
            return self._leaves[node.value]

        result = formula.replace_leaves(leaf)
        for node in result.subtrees():
            if node.op == "number" and not math.isfinite(node.value):
                raise InputError("is not finite", key)
            if node.op == "div" and node.args[1] == ZERO:
                raise InputError("is not finite: it divides by zero", key)
        return result

    def has_solution(self, formula: Formula) -> bool:
        """Return whether a formula that is `placed` holds u."""
        return self.solution in set(formula.subtrees())

    def __call__(self, formula: Formula, key: str, given: dict[str, Formula] | None = None) -> Any:
        return self.symbols.expression(self.on_mesh(formula, key, given))
