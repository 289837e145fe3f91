"""Firedrake's `VectorSpaceBasis` and `MixedVectorSpaceBasis`, as arrays over this rank's dofs."""

from typing import Any

import firedrake as fd
import numpy as np
from scipy import linalg

from slspg.forms import firedrake_internals as internals
from slspg.forms.spaces.numbering import owned_values
from slspg.solvers.arrays import Array
from slspg.solvers.errors import InputError
from slspg.solvers.runtime import parallel


def basis_vectors(basis: Any, space: Any, key: str) -> Array:
    """Return a copy of the vectors (dofs × k), in the order of `owned_values`. Collective.

    They need not be orthonormal. A vector for one part of a mixed space is zero in the others.
    """
    if isinstance(basis, fd.MixedVectorSpaceBasis) and len(basis) == len(space) > 1:
        vectors = linalg.block_diag(
            *(
                _vectors(own, part, f"{key}[{k}]")
                if isinstance(own, fd.VectorSpaceBasis)
                else np.zeros((_size(part), 0))
                for k, (own, part) in enumerate(zip(basis, space, strict=True))
            )
        )
        return np.asarray(vectors)
    if isinstance(basis, fd.VectorSpaceBasis):
        return _vectors(basis, space, key)
    raise InputError(f"expected {_wanted(space)}, got {type(basis).__name__}", key)


def _size(space: Any) -> int:
    return sum(part.dof_dset.size * part.block_size for part in space)


def _wanted(space: Any) -> str:
    if len(space) == 1:
        return "a VectorSpaceBasis of Functions on the space of the trial function"
    return (
        f"a MixedVectorSpaceBasis(W, [...]) with {len(space)} entries, each W.sub(i) or a "
        "VectorSpaceBasis of Functions on W.sub(i)"
    )


def _is_on(function: Any, space: Any) -> bool:
    if not isinstance(function, fd.Function):
        return False
    own = function.function_space()
    return len(own) == len(space) and all(
        left.mesh() is right.mesh() and left.ufl_element() == right.ufl_element()
        for left, right in zip(own, space, strict=True)
    )


def _vectors(basis: Any, space: Any, key: str) -> Array:
    functions, has_constant = internals.basis_contents(basis)
    if not all(_is_on(function, space) for function in functions):
        raise InputError(f"has a vector that is not of this space: pass {_wanted(space)}", key)
    columns = [np.ones(_size(space))] * has_constant + list(map(owned_values, functions))
    vectors = np.column_stack(columns or [np.zeros(_size(space))])
    sizes = parallel.largest(space.comm, np.abs(vectors).max(axis=0, initial=0.0))
    if not (np.isfinite(sizes) & (sizes > 0)).all():
        cause = "is empty, or has a vector that is zero or not finite"
        raise InputError(f"{cause}: interpolate each mode into its Function first", key)
    return vectors
