"""Outputs of any kinds, one below the other, as the F(ξ) of a system."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from scipy import sparse
from ufl.algorithms import expand_derivatives, extract_coefficients

from slspg.forms import firedrake_internals as internals
from slspg.forms.assembly.discretisation import Discretisation
from slspg.forms.assembly.kernels import Kernel
from slspg.forms.assembly.snapshots import LinearForm
from slspg.forms.assembly.state import KeyedForms
from slspg.forms.assembly.terms import AnyTerm, mapped, merged
from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import ONE, Formula
from slspg.solvers.model.system import Functional, ParameterizedSystem, Snapshot, Term
from slspg.solvers.runtime import parallel


@dataclass(frozen=True, eq=False)
class OutputRows:
    """`count` outputs F(ξ)u + f(ξ), from the `terms` of F and the `offsets` f, or a `functional`.

    `stated` gives F and f at a sample with nothing split, from the system's snapshot there.
    The terms `rates` act on ∂u/∂t.
    """

    count: int
    terms: Sequence[AnyTerm]
    stated: Callable[[Array, Snapshot], tuple[Any, Array | float]]
    offsets: Sequence[AnyTerm] = ()
    functional: Functional | None = None
    rates: Sequence[AnyTerm] = ()


def fixed_rows(count: int, scale: Formula, rows: Callable[[], Any], key: str) -> OutputRows:
    """Return the outputs scale(ξ)·rows, over this rank's free and then its prescribed nodes."""
    return OutputRows(
        count, [Term(scale, rows, key)], lambda point, _: (scale(point[None])[0] * rows(), 0.0)
    )


def linear_output(
    discretisation: Discretisation, linear: LinearForm, offset: KeyedForms | None = None
) -> OutputRows:
    """Return a linear form of the solution plus the forms `offset`, which have no argument."""
    numbering, snapshots = discretisation.numbering, discretisation.snapshots
    offset = offset or []

    def as_row(entries: Array) -> sparse.csr_array:
        return numbering.output_columns(entries[None])

    def stated(point: Array, _: Snapshot) -> tuple[Any, Array | float]:
        return as_row(snapshots.vector(linear, point)), snapshots.number(offset)

    terms = mapped(discretisation.vector_terms(linear), as_row)
    return OutputRows(1, terms, stated, discretisation.terms(offset))


def nonlinear_output(discretisation: Discretisation, functional: Functional) -> OutputRows:
    """Return the output of a functional. Its row of F is zero, so the solvers pass it over."""
    zeros = partial(sparse.csr_array, (1, discretisation.numbering.size))
    return replace(fixed_rows(1, ONE, zeros, "outputs"), functional=functional)


def form_output(discretisation: Discretisation, forms: KeyedForms, u: Any) -> OutputRows:
    """Return the sum of forms with no argument, in which the function `u` is the solution.

    If they are affine in u, they become a row of F(ξ), which `goal` and the estimates can use.
    """
    test = fd.TestFunction(u.function_space())
    slopes = [(expand_derivatives(fd.derivative(form, u, test)), key) for form, key in forms]
    # A step in u has the derivative zero.
    has_steps = any(internals.branches_on(form, u) for form, _ in forms)
    if not has_steps and not any(u in extract_coefficients(slope) for slope, _ in slopes):
        zero = {u: ufl.zero(*u.ufl_shape)}
        offsets = [(ufl.replace(expand_derivatives(form), zero), key) for form, key in forms]
        linear, offset = (
            [pair for pair in pairs if not pair[0].empty()] for pairs in (slopes, offsets)
        )
        return linear_output(discretisation, LinearForm(linear), offset)
    return nonlinear_output(discretisation, value_of(discretisation, sum(f for f, _ in forms), u))


def value_of(discretisation: Discretisation, form: Any, u: Any) -> Functional:
    """Return the functional that evaluates a form with no argument, whose `u` is the solution."""
    numbering, kernel = discretisation.numbering, Kernel(form, discretisation.assembly)

    def value(point: Array, free: Array, prescribed: Array) -> float:
        discretisation.symbols.move_to(point)
        numbering.assign(u, free, prescribed)
        return float(parallel.total(numbering.comm, kernel.entries()[0]))

    return value


def extreme_output(discretisation: Discretisation, sign: int, scale: Formula = ONE) -> OutputRows:
    """Return scale(ξ) times the largest nodal value, or with a `sign` of −1 the smallest."""

    def value(point: Array, free: Array, prescribed: Array) -> float:
        own = (sign * np.append(free, prescribed)).max(initial=-np.inf)
        return float(
            sign * scale(point[None])[0] * parallel.largest(discretisation.numbering.comm, own)
        )

    return nonlinear_output(discretisation, value)


def with_outputs(system: ParameterizedSystem, blocks: Sequence[OutputRows]) -> ParameterizedSystem:
    """Return the system with these outputs, in this order."""
    if not blocks:
        return system
    starts, snapshot = np.cumsum([0, *(block.count for block in blocks)]).tolist(), system.snapshot
    assert snapshot is not None

    def placed(k: int, rows: Any) -> Any:
        """Embed block k's rows among all the outputs. A lone block may stay dense."""
        if len(blocks) == 1:
            return rows
        placing = sparse.eye_array(starts[-1], blocks[k].count, k=-starts[k], format="csr")
        return placing @ (rows if rows.ndim == 1 else sparse.csr_array(rows))

    def stacked(kind: str) -> list[AnyTerm]:
        parts = (mapped(getattr(block, kind), partial(placed, k)) for k, block in enumerate(blocks))
        return merged(term for terms in parts for term in terms)

    def snapshot_with_outputs(point: Array) -> Snapshot:
        found = snapshot(point)
        rows, offsets = zip(*(block.stated(point, found) for block in blocks), strict=True)
        return replace(
            found,
            outputs=rows[0] if len(rows) == 1 else sparse.vstack(list(map(sparse.csr_array, rows))),
            offsets=np.concatenate(
                [np.full(b.count, f) for b, f in zip(blocks, offsets, strict=True)]
            ),
        )

    return replace(
        system,
        outputs=stacked("terms"),
        offsets=stacked("offsets"),
        rate_outputs=stacked("rates"),
        functionals={k: b.functional for k, b in zip(starts, blocks, strict=False) if b.functional},
        snapshot=snapshot_with_outputs,
    )
