"""The public function `load`, which reads a stored expansion."""

from os import PathLike
from typing import Any

from slspg.arguments import require
from slspg.results.reader import Results
from slspg.solvers.surrogate.expansion import Expansion
from slspg.stack import require_firedrake


def load(
    folder: str | PathLike[str],
    method: str | None = None,
    degree: int | None = None,
    *,
    space: Any = None,
) -> Expansion:
    """Read the polynomial chaos expansion ũ(ξ) = Uψ(ξ) of one run from a results folder.

    Among the runs that match `method` and `degree`, it reads the one with the largest basis, and
    the last if there are several. Without a `space` it needs neither Firedrake, PETSc nor MPI.

    Args:
        folder: A folder that `slspg run`, `slspg.run` or a run's `save` wrote. Its sweep need not
            have ended.
        method: The name of the run's method. None matches any.
        degree: The degree of the run's basis. None matches any.
        space: The Firedrake function space of the solve, on the same mesh. The call is then
            collective, and the number of MPI ranks may differ from that of the solve.

    Returns:
        The expansion, with n_ψ modes in n_ξ variables. With a `space`, each field below is a
        Firedrake function. Without one, it is an array of shape (n_x,) over all the free nodes,
        sorted by z, then y, then x. A problem of matrices keeps its own order.

        - `mean`, `variance` and `std` are fields.
        - `sobol(total=False)` is a list of n_ξ fields of first-order or total Sobol indices.
        - Calling the expansion with a value for each variable gives the field ũ at that sample.
        - `coefficients` is U, of shape (n_x, n_ψ). With a `space`, it has a row for each of this
            rank's degrees of freedom, including the prescribed ones.
        - `basis.indices`, of shape (n_ψ, n_ξ), has the degree of each mode in each variable.
        - `outputs` is None if the problem has no outputs. Otherwise it has `names`, `mean` and
            `std` of length n_o, `covariance` of shape (n_o, n_o), `sobol_first` and `sobol_total`
            of shape (n_o, n_ξ), and the methods `quantiles` and `exceedance`. Calling it with
            values of shape (N, n_ξ) gives the outputs, of shape (N, n_o).

    Raises:
        InputError: The folder has no such run, the run is damaged, or the space does not match.
    """
    require(folder, str | PathLike, "the path of a results folder", "folder")
    require(method, str | None, "a method's name. A function space goes in space=", "method")
    results = Results(folder)
    run = results.find(method, degree)
    if space is None:
        return run.expansion(results.variables)
    require_firedrake()
    from slspg.results.on_space import on_space

    return on_space(results, run, space)
