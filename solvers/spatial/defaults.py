"""PETSc options for systems of equations, where the user has given none."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from petsc4py import PETSc

from slspg.solvers.arrays import Array
from slspg.solvers.linalg.layout import Layout
from slspg.solvers.linalg.pattern import Pattern
from slspg.solvers.runtime import parallel

Options = Mapping[str, str | float]

# Bending needs smaller aggregates, smoother interpolation and more smoothing than diffusion does.
# On quadratic elements GAMG's own choices take twice the iterations.
SYSTEM_SMOOTHING_STEPS = 4
_SYSTEM_GAMG: Options = {
    "pc_gamg_threshold": 0.02,
    "pc_gamg_agg_nsmooths": 2,
    "mg_levels_ksp_max_it": SYSTEM_SMOOTHING_STEPS,
}


@contextmanager
def unless_given(prefix: str, defaults: Options) -> Iterator[None]:
    """Set the options that the user has not, in PETSc's database, for the `with` block.

    The database is the only way to set most of them.
    """
    options = PETSc.Options(prefix)
    added = [name for name in defaults if name not in options]
    for name in added:
        options[name] = defaults[name]
    try:
        yield
    finally:
        for name in added:
            del options[name]


def gamg_options(layout: Layout) -> Options:
    return _SYSTEM_GAMG if layout.has_blocks else {}


def is_saddle_point(pattern: Pattern, diagonal: Array, layout: Layout) -> bool:
    """Return whether there are two fields, and A's diagonal is positive in just the first."""
    in_first = layout.numbers[layout.is_free] == 0
    agrees = parallel.everywhere(pattern.comm, ((diagonal > 0) == in_first).all())
    return len(layout.fields) == 2 and agrees


def schur_options(layout: Layout) -> Options:
    """Return options for a Schur complement split, with S ≈ A₁₁ − A₁₀·diag(A₀₀)⁻¹·A₀₁.

    With a vector space first, as in Stokes flow, A₀₀ is taken for a stiffness matrix, and S for a
    mass matrix. With another, as with the fluxes of Darcy flow, it is the other way round.
    """
    kinds = ("gamg", "jacobi") if layout.fields[0].block_size > 1 else ("jacobi", "gamg")
    options = {"pc_fieldsplit_type": "schur", "pc_fieldsplit_schur_precondition": "selfp"}
    for number, kind in enumerate(kinds):
        split = f"fieldsplit_{layout.fields[number].name or number}"
        options |= {f"{split}_ksp_type": "preonly", f"{split}_pc_type": kind}
    return options


def advice_for_mixed(prefix: str, layout: Layout) -> str:
    options = {"pc_type": "fieldsplit", **schur_options(layout)}
    if len(layout.fields) > 2:
        numbers = ",".join(map(str, range(len(layout.fields) - 1)))
        how = (
            f"-{prefix}pc_type fieldsplit. For a Schur complement, group the fields in two, as by "
            f"-{prefix}pc_fieldsplit_0_fields {numbers} "
            f"-{prefix}pc_fieldsplit_1_fields {len(layout.fields) - 1}"
        )
    else:
        words = " ".join(f"-{prefix}{name} {value}" for name, value in options.items())
        how = f"options like these, for a constraint in the second field: {words}"
    return (
        f"Factorise it over all the ranks with -{prefix}pc_type lu, or split its fields with {how}"
    )
