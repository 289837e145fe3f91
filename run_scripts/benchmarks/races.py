"""Races slspg against the usual ways. Each contender runs alone, in a process of its own."""

import argparse
import importlib.util
import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import many_variables
from beyond_linear import CONDUCTION, HEATING
from deterministic import PROBLEMS
from problems import AFFINE, LOGNORMAL_SETTINGS, MANY_TERMS, MOMENTS, affine_settings

Result = dict[str, Any]
disagreements: list[str] = []


def run(name: str, ranks: int = 1, **arguments: Any) -> Result:
    contender = Path(__file__).with_name("contender.py")
    command = [sys.executable, str(contender), name, json.dumps(arguments)]
    command = ["mpiexec", "--oversubscribe", "-n", str(ranks), *command] if ranks > 1 else command
    return json.loads(subprocess.check_output(command, text=True).splitlines()[-1])


def in_turn(rounds: int, *contenders: Callable[[], Result]) -> list[Result]:
    """The fastest run of each. They take turns, since a machine's speed drifts."""
    results = [[contender() for contender in contenders] for _ in range(rounds)]
    return [min(own, key=lambda result: result["seconds"]) for own in zip(*results, strict=True)]


def affine(cells: int = 128, **more: Any) -> Callable[[], Result]:
    defaults = {"method": "galerkin", "degree": 3, "rtol": 1e-8}
    overrides = {"mesh.cells": [cells, cells]}
    return partial(run, "solve", case=AFFINE, overrides=overrides, **defaults | more)


def diffusion(method: str, **more: Any) -> Callable[[], Result]:
    overrides = {"mesh.cells": [128, 128]}
    return partial(
        run, "solve", case="diffusion-1", overrides=overrides, method=method, degree=10, **more
    )


def difference(one: Result, other: Result) -> float:
    return float(max(abs(one[key] / other[key] - 1) for key in ("mean_l2", "variance_sum")))


def cost(result: Result) -> str:
    iterations = f", {result['iterations']} iterations" if result.get("iterations") else ""
    solves = f", {result['solves']} solves" if "solves" in result else ""
    return f"{result['seconds']:.3g} s, {result['bytes'] / 1e9:.2f} GB{iterations}{solves}"


def report(title: str, ours: Result, theirs: Result, tolerance: float) -> None:
    apart = difference(ours, theirs)
    print(f"{title}: {theirs['seconds'] / ours['seconds']:.3g}x")
    print(f"    {cost(ours)}; against {cost(theirs)}; answers differ by {apart:.0e}", flush=True)
    if not apart <= tolerance:
        disagreements.append(title)


def _error(result: Result, moments: tuple[float, float]) -> float:
    """The larger of the errors of the output's mean and std, relative to the std."""
    found = [result["qoi"][name][0] for name in ("mean", "std")]
    return float(max(abs(a - b) for a, b in zip(found, moments, strict=True)) / moments[1])


def _report_errors(title: str, ours: Result, theirs: Result, moments: tuple[float, float]) -> None:
    print(f"{title}: {theirs['seconds'] / ours['seconds']:.3g}x")
    sides = (f"{cost(result)}, error {_error(result, moments):.0e}" for result in (ours, theirs))
    print("    " + "; against ".join(sides), flush=True)


def _to_four_digits(name: str, ours: Callable[[], Result], *rivals: Callable[[], Result]) -> None:
    result, *others = in_turn(3, ours, *rivals)
    title = f"{name}, to 1e-4 of the std with {result['n_psi']} modes"
    for theirs in others:
        _report_errors(title, result, theirs, MOMENTS[name])
    if not _error(result, MOMENTS[name]) <= 1e-4:
        disagreements.append(title)


def cookies() -> None:
    """The bundled case cookies, against pyMOR's reduced basis (if installed)."""
    if not importlib.util.find_spec("pymor"):
        print("pyMOR is left out. To race it too, set SLSPG_EXTRA=benchmarks")
        return
    ours = partial(
        run, "solve", case="cookies", overrides={}, method="galerkin", qoi_tolerance=1e-4
    )
    _to_four_digits("cookies", ours, partial(run, "reduced_basis", snapshots=40, count=2**16))


def whole_command() -> None:
    """`slspg run cookies` with its defaults against pyMOR's script, both by the wall clock."""
    if not importlib.util.find_spec("pymor"):
        print("pyMOR is left out. To race it too, set SLSPG_EXTRA=benchmarks")
        return

    def ours() -> Result:
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "slspg", "run", "cookies", "--output", folder]
            subprocess.run(command, check=True, capture_output=True)
            return json.loads(Path(folder, "summary.json").read_text())["runs"][-1]

    def timed(contender: Callable[[], Result]) -> Result:
        start = time.perf_counter()
        return contender() | {"seconds": time.perf_counter() - start}

    theirs = partial(run, "reduced_basis", snapshots=40, count=2**16)
    results = in_turn(2, partial(timed, ours), partial(timed, theirs))
    print(f"cookies, whole command: {results[1]['seconds'] / results[0]['seconds']:.3g}x")
    sides = (f"{r['seconds']:.3g} s, error {_error(r, MOMENTS['cookies']):.0e}" for r in results)
    print("    " + "; against ".join(sides), flush=True)


def million() -> None:
    """Cookies on 1000² cells with 12,870 modes, which in full would be 100 GB. It needs 8 GB."""
    overrides = {"mesh.cells": [1000, 1000]}
    ours = run("solve", case="cookies", overrides=overrides, method="galerkin", degree=8, rtol=1e-4)
    print(f"cookies with {ours['n_x']} unknowns, at rank {ours['rank']}: {cost(ours)}")


def adaptive() -> None:
    """A whole adaptive run in 50 variables, against one solve on its final basis."""
    for cells in (64, 128):
        found = run(
            "adaptive", case=AFFINE, overrides=affine_settings(50, [cells] * 2), tolerance=3e-4
        )
        title = f"{cells}^2 cells, {found['n_psi']} modes"
        print(f"{title}: {found['seconds'] / found['final']:.3g} solves; {cost(found)}")


def many_terms() -> None:
    """49 uniform variables, against Sobol points: a factor for each, or CG on the mean's."""
    problem = {"case": "diffusion-1", "overrides": MANY_TERMS, "method": "galerkin"}
    ways = (1024, None), (1024, 1e-6), (4096, 1e-6)
    rivals = (partial(run, "sobol_on_terms", count=count, rtol=rtol) for count, rtol in ways)
    _to_four_digits("many terms", partial(run, "solve", qoi_tolerance=1e-4, **problem), *rivals)


def gauss() -> None:
    """diffusion-1 at 128² cells and degree 10, against 11 Gauss points around Firedrake."""
    methods = "galerkin", "residual"
    rival = partial(run, "gauss_points", cells=128, degree=10)
    # At this tolerance the solver's error is below that of the rival's rule.
    theirs, *results = in_turn(5, rival, *(diffusion(method, rtol=1e-5) for method in methods))
    for method, ours in zip(methods, results, strict=True):
        report(f"diffusion-1, {method}, against Gauss points", ours, theirs, 1e-3)


def least_squares() -> None:
    """What residual costs beside galerkin, on affine.toml and on ten lognormal variables."""
    lognormal = partial(run, "solve", case="diffusion-1", overrides=LOGNORMAL_SETTINGS, degree=3)
    for name, problem in (("affine.toml", affine()), ("ten lognormal variables", lognormal)):
        pair = in_turn(3, *(partial(problem, method=method) for method in ("galerkin", "residual")))
        report(f"{name}, galerkin against residual", *pair, 0.1)


def sampling_wins() -> None:
    """20 lognormal variables of std 1 on 32² cells, against Sobol points around Firedrake."""
    sobol = partial(run, "sobol_on_a_lognormal_field", cells=32, modes=20)
    exact, theirs = sobol(count=2**15, seed=1)["qoi"], sobol(count=1024)
    changes = {"mesh.cells": [32, 32], "variables.xi.count": 20, "fields.g.std": 1}
    overrides = LOGNORMAL_SETTINGS | changes | {"fields.g.correlation_length": 1}
    for degree in (2, 3):
        ours = run(
            "solve", case="diffusion-1", overrides=overrides, method="galerkin", degree=degree
        )
        title = f"20 lognormal variables at degree {degree}, against Sobol points"
        _report_errors(title, ours, theirs, (exact["mean"][0], exact["std"][0]))


def paper() -> None:
    """diffusion-1 at 128² cells and degree 10, against forming and factorising T₁."""
    packages = ("mumps", "cholmod")
    for method in ("galerkin", "residual"):
        formed = partial(run, "form_and_factorise", method=method, cells=128, degree=10)
        ours, *rivals = in_turn(
            2, diffusion(method), *(partial(formed, package=p) for p in packages)
        )
        package, theirs = min(zip(packages, rivals, strict=True), key=lambda r: r[1]["seconds"])
        # The formed normal equations lose digits, which sets the tolerance.
        report(f"diffusion-1, {method}, against T1 and {package}", ours, theirs, 1e-4)


def nest() -> None:
    """affine.toml against MATNEST with CG, and CHOLMOD on each block."""
    ours, theirs = in_turn(3, affine(), partial(run, "nest", cells=128, degree=3, rtol=1e-8))
    report("affine.toml, against MATNEST, CG and CHOLMOD", ours, theirs, 1e-6)


def kernels() -> None:
    """One product on affine.toml against MATNEST, and the kernels against the roofline."""
    found = run("kernels", case=AFFINE, cells=128, degree=3)
    seconds, flops, moved = found["times"], found["flops"], found["moved"]
    title, apart = "one product with T1, against MATNEST", found["products_differ_by"]
    print(f"{title}: {seconds['nest'] / seconds['product']:.3g}x")
    print(f"    against {1e3 * seconds['nest']:.3g} ms; answers differ by {apart:.0e}")
    if not apart <= 1e-10:
        disagreements.append(title)
    peak, bandwidth = flops["dgemm"] / seconds["dgemm"], moved["copy"] / seconds["copy"]
    print(f"roofline: {peak / 1e9:.3g} Gflop/s (dgemm), {bandwidth / 1e9:.3g} GB/s (copy)")
    for name in ("product", "solve"):
        share = max(flops[name] / peak, moved[name] / bandwidth) / seconds[name]
        rate = f"{flops[name] / seconds[name] / 1e9:.3g} Gflop/s"
        print(f"    {name}: {1e3 * seconds[name]:.3g} ms, {rate}, {share:.0%} of the roofline")


def smolyak() -> None:
    """affine.toml against Smolyak projection, with terms assembled once and CG on one factor."""
    # They differ by truncation errors. Each has the loosest tolerance that adds under a tenth.
    ours, theirs = in_turn(
        3, affine(rtol=1e-4), partial(run, "smolyak_on_terms", degree=3, rtol=1e-5)
    )
    report("affine.toml, against Smolyak projection", ours, theirs, 2e-3)


def sampling() -> None:
    """affine.toml against chaospy (if installed) and quasi-Monte Carlo, at equal error."""
    exact = affine(degree=6)()
    ours = in_turn(1, *(affine(degree=degree) for degree in range(1, 5)))
    rivals = {"quasi-Monte Carlo": run("quasi_monte_carlo", cells=128, count=256)}
    if importlib.util.find_spec("chaospy"):
        rivals["chaospy regression of degree 3"] = run("chaospy_regression", cells=128, degree=3)
    else:
        print("chaospy is left out. To race it too, set SLSPG_EXTRA=benchmarks")
    for name, theirs in rivals.items():
        error = difference(theirs, exact)
        match = next((result for result in ours if difference(result, exact) <= error), exact)
        errors = f"errors {difference(match, exact):.0e} (degree {match['degree']}) and {error:.0e}"
        report(f"affine.toml, against {name}, {errors}", match, theirs, 0.05)


def preconditioners() -> None:
    """Each preconditioner, on affine.toml and on diffusion-1 at 128² cells and degree 10."""
    for method in ("galerkin", "residual"):
        for case, problem in (("affine.toml", affine), ("diffusion-1", diffusion)):
            for name in ("mean", "kronecker", "auto"):
                result = problem(method=method, preconditioner=name)()
                print(
                    f"{case}, {method}, {name}: {result.get('failure') or cost(result)}", flush=True
                )


def scaling() -> None:
    """affine.toml at 512² cells, on two ranks against one, and against 162² cells."""
    one, two, small = in_turn(3, affine(512), affine(512, ranks=2), affine(162))
    report("affine.toml at 512^2, 2 ranks against 1", two, one, 1e-7)
    copies = (one["bytes"] - 1e9) / (8 * one["n_x"] * one["n_psi"])
    print(f"    one rank holds 1 GB and {copies:.1f} copies of the solution")
    growth = one["seconds"] / small["seconds"]
    print(f"    and takes {growth:.3g} times as long as at 162^2 ({cost(small)})")


def _on_a_cube(cells: int, method: str, **more: Any) -> None:
    overrides = affine_settings(5, [cells] * 3)
    ours = run(
        "solve", case=AFFINE, overrides=overrides, method=method, degree=3, rtol=1e-8, **more
    )
    print(f"{cells}^3 cells, {ours['n_psi']} modes, {method}: {cost(ours)}", flush=True)


def cube() -> None:
    """An affine problem on 48³ cells with 56 modes."""
    for method in ("galerkin", "residual"):
        _on_a_cube(48, method)


def multigrid() -> None:
    """An affine problem on three 3D meshes, and affine.toml at 256² cells, all by multigrid."""
    print("with multigrid:")
    for method in ("galerkin", "residual"):
        for cells in (12, 24, 48):
            _on_a_cube(cells, method, multigrid=True)
    ours = affine(256, multigrid=True)()
    each = ours["parts"]["solve"] / ours["iterations"]
    print(f"affine.toml at 256^2: {cost(ours)}, of {each:.2g} s each")


def memory_of_a_rank() -> None:
    """What a whole run allocates on a rank, on 1 rank and on 4, by multigrid on 40³ cells."""
    problem = {"case": AFFINE, "overrides": affine_settings(5, [40] * 3), "traced": True}
    one, four = (
        run("whole_run", ranks, spatial_factor_megabytes=100, **problem)["allocated"]
        for ranks in (1, 4)
    )
    print(f"a rank allocates {one / 1e6:.0f} MB alone, and {four / 1e6:.0f} MB as one of 4")
    if one < 2.5 * four:
        disagreements.append("the memory of a rank falls too little")


def memory_estimate() -> None:
    """The memory that job scripts plan for, against the sum of the ranks' measured peaks."""
    lognormal = {"mesh.cells": [256, 256], "basis.degree": 10, "solve.errors": "auto"}
    for title, ranks, case, overrides in (
        ("affine, 36^3", 2, AFFINE, affine_settings(5, [36] * 3)),
        ("affine, 56^3", 3, AFFINE, affine_settings(5, [56] * 3) | {"solve.check": 0}),
        ("affine, 512^2", 1, AFFINE, {"mesh.cells": [512, 512]}),
        ("affine, 512^2", 2, AFFINE, {"mesh.cells": [512, 512]}),
        ("diffusion-1, 256^2", 2, "diffusion-1", lognormal),
        ("cookies, 400^2", 2, "cookies", {"mesh.cells": [400, 400]}),
        ("supg, 64^2", 2, "supg", {"mesh.cells": [64, 64]}),
    ):
        found = run("whole_run", ranks, case=case, overrides=overrides)
        estimate, peak = found["estimate"], found["resident"]
        print(f"{title} on {ranks}: {estimate / 1e9:.2f} GB for {peak / 1e9:.2f} GB", flush=True)
        if estimate < peak / 1.25:
            disagreements.append(f"the estimate of {title} is beyond a job script's margin")


def _against_sparse_grids(
    title: str, overrides: dict[str, Any], rivals: dict[str, Callable[..., Result]]
) -> None:
    """Race both sides at degree 3, where slspg must be as accurate.

    Its degree 5 gives the errors.
    """
    ours = partial(run, "solve", case=AFFINE, overrides=overrides, method="galerkin")
    exact = ours(degree=5)["qoi"]
    moments = exact["mean"][0], exact["std"][0]
    for name, rival in rivals.items():
        (result,), theirs = in_turn(2, partial(ours, degree=3)), rival(degree=3)
        _report_errors(f"{title}, against {name}", result, theirs, moments)
        if not _error(result, moments) / 2 <= _error(theirs, moments) <= 1e-2:
            disagreements.append(title)


def transient() -> None:
    """affine.toml on 64² cells with 100 steps in time, against Smolyak around two time steppers."""
    stepper = partial(run, "time_stepper")
    rivals: dict[str, Callable[..., Result]] = {
        "PETSc on matrices assembled once": partial(stepper, assembles_once=True),
        "Firedrake's solver": partial(stepper, assembles_once=False),
    }
    _against_sparse_grids("heating", HEATING, rivals)


def nonlinear() -> None:
    """A conductivity of u and 6 variables on 64² cells, against Smolyak around Newton's method."""
    _against_sparse_grids("conduction", CONDUCTION, {"Firedrake": partial(run, "newton_solver")})


def deterministic() -> None:
    """`slspg.solve_at` against a loop around Firedrake's solver, for 1 and for 129 samples."""
    for problem in PROBLEMS:
        sides = (
            partial(run, "solves", problem=problem, count=count, by_slspg=by_slspg)
            for count in (1, 129)
            for by_slspg in (True, False)
        )
        our_first, their_first, ours, theirs = in_turn(2, *sides)
        each = [
            (a["seconds"] - b["seconds"]) / 128
            for a, b in ((ours, our_first), (theirs, their_first))
        ]
        apart = max(abs(a - b) for a, b in zip(ours["values"], theirs["values"], strict=True))
        apart /= statistics.pstdev(theirs["values"])
        print(
            f"{problem}: {theirs['seconds'] / ours['seconds']:.3g}x, "
            f"and {each[1] / each[0]:.3g}x for each further solve"
        )
        print(
            f"    {our_first['seconds']:.2f} s and {1e3 * each[0]:.1f} ms each; "
            f"against {their_first['seconds']:.2f} s and {1e3 * each[1]:.1f} ms; "
            f"answers differ by {apart:.0e} × std",
            flush=True,
        )
        if not apart <= 1e-6:
            disagreements.append(problem)


def lognormal() -> None:
    """Ten lognormal variables at degree 3 on 64² cells, against quasi-Monte Carlo."""
    _against_sobol_points("diffusion-1", LOGNORMAL_SETTINGS, ("galerkin", "residual"), count=2048)


def supg() -> None:
    """The bundled case supg, against quasi-Monte Carlo."""
    _against_sobol_points("supg", {}, ("galerkin", "pseudospectral"), count=512)


def sampled() -> None:
    """Non-separable coefficients, against regression on as many Firedrake solves."""

    def ours(name: str, method: str, refinement: float = 1.0) -> Callable[[], Result]:
        overrides = many_variables.overrides(name, refinement)
        return partial(
            run, "solve", case="diffusion-1", overrides=overrides, method=method, degree=4
        )

    for name in many_variables.PROBLEMS:
        methods, count = ("galerkin", "residual"), ours(name, "galerkin")()["route"]["points"]
        regression = partial(run, "regression", which=name, count=count, degree=4)
        theirs, *results = in_turn(3, regression, *(ours(name, method) for method in methods))
        for method, result in zip(methods, results, strict=True):
            # Unweighted regression has the variance only roughly.
            report(f"{name}, {method}, against regression", result, theirs, 0.15)
    coarse, fine = (ours("saturating", "galerkin", refinement)() for refinement in (1, 10))
    ratio = fine["seconds"] / coarse["seconds"]
    print(f"saturating on ten times the cells takes {ratio:.3g} times as long: {cost(fine)}")


def _against_sobol_points(
    case: str, overrides: dict[str, Any], methods: tuple[str, ...], count: int
) -> None:
    problem = {"case": case, "overrides": overrides}
    theirs = run("sampled_outputs", count=count, **problem)
    pairs = list(zip(theirs["values"], theirs["errors"], strict=True))
    print(
        "mean and std of the integral by quasi-Monte Carlo: "
        + ", ".join(f"{v:.6f} ± {e:.0e}" for v, e in pairs)
    )
    for method in methods:
        ours = run("solve", method=method, degree=3, **problem)
        values = [ours["qoi"][name][0] for name in ("mean", "std")]
        apart = [
            abs(value - mean) / error for value, (mean, error) in zip(values, pairs, strict=True)
        ]
        found = f"{values[0]:.6f}, {values[1]:.6f}, within {max(apart):.1f} standard errors"
        print(f"    {method}: {found}; {cost(ours)}")
        if not max(apart) < 4 or math.isnan(sum(apart)):
            disagreements.append(f"{case}, {method}, against Sobol points")


def _mechanism(which: str, ranks: int = 1, **arguments: Any) -> None:
    print(f"{which.replace('_', ' ')} on {ranks} rank(s), {arguments}")
    for task, ways in run("mechanism", ranks, which=which, **arguments)["tasks"].items():
        ours = ways.pop("slspg")["seconds"]
        print(f"    {task}: {1e3 * ours:.3g} ms")
        # Two cycles whose smoothers have different bounds are only roughly the same operator.
        tolerance = 0.2 if task == "one cycle" else 1e-6
        for name, theirs in ways.items():
            ratio, apart = theirs["seconds"] / ours, theirs["apart"]
            print(
                f"        against {name}: {ratio:.3g}x; answers differ by {apart:.0e}", flush=True
            )
            if not apart <= tolerance:
                disagreements.append(f"{which}, {task}, against {name}")


def mechanisms() -> None:
    """What slspg writes by hand, against PETSc's or SciPy's ways to do the same."""
    for nodes in ([128, 128], [24, 24, 24]):
        _mechanism("multigrid_cycle", nodes=nodes, columns=100)
    for nodes in ([256, 256], [24, 24, 24]):
        _mechanism("subdomain_factors", ranks=2, nodes=nodes, columns=100, solves=8)
    _mechanism("largest_singular_value", nodes=[128, 128])
    for points in (100, 400):
        _mechanism("recurrence", points=points, degree=20)


RACES: dict[str, Callable[[], None]] = {
    race.__name__: race
    for race in (
        cookies,
        whole_command,
        many_terms,
        million,
        adaptive,
        smolyak,
        gauss,
        least_squares,
        sampling_wins,
        paper,
        nest,
        kernels,
        sampling,
        preconditioners,
        scaling,
        cube,
        multigrid,
        memory_of_a_rank,
        memory_estimate,
        lognormal,
        sampled,
        supg,
        transient,
        nonlinear,
        deterministic,
        mechanisms,
    )
}


def main() -> int:
    listing = "\n".join(f"  {name:16} {race.__doc__}" for name, race in RACES.items())
    parser = argparse.ArgumentParser(
        "run_scripts/benchmark",
        description=__doc__,
        epilog=f"races:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("races", nargs="*", metavar="RACE", help="by default, all of them")
    chosen = parser.parse_args().races or list(RACES)
    if unknown := set(chosen) - set(RACES):
        parser.error(f"unknown race: {', '.join(sorted(unknown))}")
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    for name in chosen:
        RACES[name]()
    for title in disagreements:
        print(f"THE ANSWERS DO NOT AGREE: {title}", file=sys.stderr)
    return 1 if disagreements else 0


if __name__ == "__main__":
    sys.exit(main())
