"""The outward flux −∫ κ ∂u/∂n through some sides, taken so that it balances the sources exactly.

Where a condition gives κ ∂u/∂n, that is integrated. Where u is prescribed or periodic, the
residual gives it: for a function w of the space,

    ∫ κ ∂u/∂n · w ds = R(u; w),

over all such sides, so w is 1 at the nodes of the chosen ones and 0 elsewhere.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from slspg.forms.assembly.state import Parts
from slspg.forms.mesh.sides import FREE, LINKED, Selection
from slspg.forms.pde.boundaries import Boundaries, nodes_at
from slspg.solvers.arrays import Array
from slspg.solvers.errors import InputError
from slspg.solvers.runtime import parallel


@dataclass(frozen=True, eq=False)
class Fluxes:
    """Makes the forms of boundary fluxes, from the `parts` of the residual R.

    `whole` selects the whole boundary.
    """

    space: Any
    boundaries: Boundaries
    whole: Selection
    parts: Parts
    diffusivity: Any
    ds: Any

    def _held(self, selection: Selection) -> tuple[int, ...]:
        """Return the marks of the facets where u is prescribed or periodic."""
        return tuple(
            mark
            for k, mark in selection.marks.items()
            if k == LINKED or (k != FREE and self.boundaries.given[k].kind == "dirichlet")
        )

    def _facet_masses(self, marks: Sequence[int]) -> Array:
        """Return ∫ φ² ds over these facets for each node, which is 0 for nodes not on them."""
        on_facets = np.zeros(self.space.dof_dset.size)
        if not marks:
            return on_facets
        nodes = fd.DirichletBC(self.space, 0, marks).nodes
        on_facets[nodes[nodes < len(on_facets)]] = 1.0
        mass = fd.TrialFunction(self.space) * fd.TestFunction(self.space) * self.ds(tuple(marks))
        return np.asarray(on_facets * (fd.assemble(mass, diagonal=True).dat.data_ro + 1e-300))

    def _weight(self, selection: Selection, key: str) -> tuple[Any, bool]:
        """Return w, and whether the selection shares a node with other sides where u is held."""
        own, w = self._facet_masses(self._held(selection)), fd.Function(self.space)
        whole = np.maximum(self._facet_masses(self._held(self.whole)), own)
        values = np.divide(own, whole, out=np.zeros_like(own), where=own > 0)
        if selection.points:
            nodes = nodes_at(self.space, selection.points, key)
            held = np.concatenate([nodes[:0], *(c.dofs()[0] for c in self.boundaries.conditions)])
            if not parallel.everywhere(self.space.comm, np.isin(nodes, held).all()):
                raise InputError("only a point with a `dirichlet` value has a flux", key)
            values[nodes] = 1.0
        w.dat.data[:] = values
        is_whole = (values == 0) | (values > 1 - 1e-12)
        return w, not parallel.everywhere(self.space.comm, is_whole.all())

    def forms(self, selection: Selection, key: str) -> tuple[list[Any], list[Any]]:
        """Return forms in the state, and linear forms of ∂u/∂t, that add up to the flux."""
        held, parts, u = self._held(selection), self.parts, self.parts.state.u
        if selection.is_inside and len(held) < len(selection.marks):
            raise InputError("an id lies inside the mesh, where a flux has no direction", key)
        found = [
            -self.boundaries.inflow(k, u) * self.ds(mark)
            for k, mark in selection.marks.items()
            if k != FREE and mark not in held
        ]
        if not (held or selection.points):
            return found, []
        w, has_shared_nodes = self._weight(selection, key)
        arguments = {fd.TestFunction(self.space): w, fd.TrialFunction(self.space): u}
        found += [ufl.replace(form, arguments) for form, _ in parts.linear]
        found += [-ufl.replace(form, arguments) for form, _ in parts.bilinear + parts.nonlinear]
        arguments[fd.TrialFunction(self.space)] = fd.TestFunction(self.space)
        of_rate = [-ufl.replace(form, arguments) for form, _ in parts.mass]
        if has_shared_nodes:
            # At a corner the residual holds both sides' flux. Each side takes its own by the
            # gradient, and they share only what that leaves over.
            inflow = ufl.dot(self.diffusivity * ufl.grad(u), fd.FacetNormal(self.space.mesh()))
            found += [inflow * w * self.ds(self._held(self.whole)), -inflow * self.ds(held)]
        return found, of_rate
