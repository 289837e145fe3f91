"""Puts a stored expansion on a function space, so that its fields are Firedrake functions."""

from dataclasses import replace
from typing import Any

import numpy as np

from slspg.collective import on_each, on_root
from slspg.forms.mesh.geometry import sorted_numbers
from slspg.forms.spaces.field_moments import NodalMoments, node_fingerprint
from slspg.forms.spaces.numbering import Numbering
from slspg.results.reader import Results, StoredRun
from slspg.solvers.errors import InputError
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.exchange import fetch, inverse
from slspg.solvers.surrogate.expansion import Expansion

# Each node has a fingerprint that is computed from its position. Two match within this relative
# tolerance, which is far above round-off and far below the spacing of the nodes.
_FINGERPRINT_RTOL = 1e-7


def on_space(results: Results, run: StoredRun, space: Any) -> Expansion:
    """Return the run's expansion on this space, with all nodes counted as free.

    This is collective.
    """
    if not hasattr(space, "dof_dset"):
        raise InputError(
            f"expected a Firedrake function space, got {type(space).__name__}", "space"
        )
    comm, numbering = space.comm, Numbering(space, np.empty(0, dtype=int))
    identity, geometry, n_x = results.identity, results.geometry, run.summary["n_x"]
    if identity is None and geometry is None:
        raise InputError("these results are of matrices, which have no function space", "space")
    stored_nodes = identity if identity is not None else geometry.points  # type: ignore[union-attr]
    if len(stored_nodes) != numbering.n_nodes:
        cause = f"has {numbering.n_nodes} values, and the stored one {len(stored_nodes)}"
        raise InputError(f"{cause}: pass the space of the solve, on the same mesh", "space")

    first, last = parallel.even_ranges(numbering.n_nodes, comm.size)[comm.rank : comm.rank + 2]
    block = np.array(stored_nodes[first:last])
    if identity is None:
        positions = np.pad(block, ((0, 0), (0, block.shape[1] + 1)))
        block = np.column_stack([sorted_numbers(positions, comm), node_fingerprint(comm, block)])
    numbers, fingerprint = NodalMoments(numbering).identity()[0].T
    rows = fetch(comm, inverse(comm, block[:, 0].astype(int)), numbers.astype(int))
    stored_fingerprint = fetch(comm, block[:, 1], rows)
    if not parallel.everywhere(
        comm, np.allclose(np.abs(fingerprint), np.abs(stored_fingerprint), _FINGERPRINT_RTOL, 0)
    ):
        raise InputError(
            "its nodes are not the stored ones. Pass the space of the solve on the same mesh, and "
            "for H(div) or H(curl) elements above the lowest order, use as many ranks",
            "space",
        )

    on_root(comm, run.verify)
    kinds = slice(first, last), slice(max(first - n_x, 0), max(last - n_x, 0))
    stored = on_each(comm, lambda: run.rows(results.variables, *kinds))
    signs = np.where(fingerprint * stored_fingerprint < 0, -1.0, 1.0)[:, None]
    columns = signs * fetch(comm, np.vstack([stored.columns, stored.prescribed]), rows)
    varies = stored.varies
    if varies is not None:
        varies = fetch(comm, np.append(varies, np.ones(len(stored.prescribed), bool)), rows)
    return replace(stored, columns=columns, prescribed=columns[:0], space=numbering, varies=varies)
