"""Races slspg against the usual ways. Each contender runs alone, in a process of its own."""

import argparse
import importlib.util
import json
import math
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from problems import AFFINE, LOGNORMAL_SETTINGS, affine_settings

Result = dict[str, Any]
disagreements: list[str] = []


def run(name: str, ranks: int = 1, repeats: int = 1, **arguments: Any) -> Result:
    """The fastest of some runs of a contender."""
    command = [
        sys.executable,
        str(Path(__file__).with_name("contender.py")),
        name,
        json.dumps(arguments),
    ]
    command = ["mpiexec", "-n", str(ranks), *command] if ranks > 1 else command
    outputs = [subprocess.check_output(command, text=True) for _ in range(repeats)]
    return min(
        (json.loads(text.splitlines()[-1]) for text in outputs), key=lambda r: r.get("seconds", 0)
    )


def affine(cells: int = 128, degree: int = 3, **more: Any) -> Result:
    overrides = {"mesh.cells": [cells, cells]}
    return run(
        "solve",
        case=AFFINE,
        overrides=overrides,
        method="galerkin",
        degree=degree,
        rtol=1e-8,
        **more,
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


def paper() -> None:
    """diffusion-1 at 128² cells and degree 10, against forming and factorising T₁."""
    for method in ("galerkin", "residual"):
        ours = run(
            "solve",
            repeats=3,
            case="diffusion-1",
            overrides={"mesh.cells": [128, 128]},
            method=method,
            degree=10,
        )
        theirs = {
            package: run("form_and_factorise", method=method, package=package, cells=128, degree=10)
            for package in ("mumps", "cholmod")
        }
        package = min(theirs, key=lambda name: theirs[name]["seconds"])
        # The formed normal equations lose digits, which sets the tolerance.
        report(f"diffusion-1, {method}, against T1 and {package}", ours, theirs[package], 1e-4)


def nest() -> None:
    """affine.toml against MATNEST, the product alone too, and the kernels against the roofline."""
    theirs = run("nest", repeats=2, cells=128, degree=3, rtol=1e-8)
    report("affine.toml, against MATNEST, CG and CHOLMOD", affine(repeats=3), theirs, 1e-6)
    ours = run("kernels", case=AFFINE, overrides={}, degree=3)
    times = ours["product_seconds"], theirs["product_seconds"]
    print(f"one product with T1, against MATNEST: {times[1] / times[0]:.3g}x")
    print(f"    {1e3 * times[0]:.3g} ms; against {1e3 * times[1]:.3g} ms")
    peak, bandwidth = ours["peak_flops"], ours["bandwidth"]
    print(f"roofline: {peak / 1e9:.3g} Gflop/s (dgemm), {bandwidth / 1e9:.3g} GB/s (copy)")
    for kernel in ("product", "solve"):
        seconds, flops = ours[f"{kernel}_seconds"], ours[f"{kernel}_flops"]
        share = max(flops / peak, ours[f"{kernel}_bytes"] / bandwidth) / seconds
        rate = f"{flops / seconds / 1e9:.3g} Gflop/s"
        print(f"    {kernel}: {1e3 * seconds:.3g} ms, {rate}, {share:.0%} of the roofline")


def smolyak() -> None:
    """affine.toml against Smolyak projection around a Firedrake solver."""
    # The two methods differ by their truncation errors.
    report(
        "affine.toml, against Smolyak projection",
        affine(repeats=3),
        run("smolyak", cells=128, degree=3),
        2e-3,
    )


def sampling() -> None:
    """affine.toml against chaospy (if installed) and quasi-Monte Carlo, at equal error."""
    exact = affine(degree=6)
    ours = [affine(degree=degree, repeats=2) for degree in range(1, 5)]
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


def scaling() -> None:
    """affine.toml at 512² cells, on two ranks against one, and against 162² cells."""
    one, two, small = (
        affine(512, repeats=2),
        affine(512, ranks=2, repeats=2),
        affine(162, repeats=2),
    )
    report("affine.toml at 512^2, 2 ranks against 1", two, one, 1e-7)
    copies = (one["bytes"] - 1e9) / (8 * one["n_x"] * one["n_psi"])
    print(f"    one rank holds 1 GB and {copies:.1f} copies of the solution")
    growth = one["seconds"] / small["seconds"]
    print(f"    and takes {growth:.3g} times as long as at 162^2 ({cost(small)})")


def cube() -> None:
    """An affine problem on 48³ cells with 56 modes."""
    for method in ("galerkin", "residual"):
        ours = run(
            "solve",
            case=AFFINE,
            overrides=affine_settings(5, [48] * 3),
            method=method,
            degree=3,
            rtol=1e-8,
        )
        print(f"48^3 cells, {ours['n_psi']} modes, {method}: {cost(ours)}", flush=True)


def lognormal() -> None:
    """Ten lognormal variables at degree 3 on 64² cells, against quasi-Monte Carlo."""
    problem = {"case": "diffusion-1", "overrides": LOGNORMAL_SETTINGS}
    theirs = run("sampled_outputs", count=2048, **problem)
    pairs = list(zip(theirs["values"], theirs["errors"], strict=True))
    print(
        "mean and std of the integral by quasi-Monte Carlo: "
        + ", ".join(f"{v:.6f} ± {e:.0e}" for v, e in pairs)
    )
    for method in ("galerkin", "residual"):
        ours = run("solve", method=method, degree=3, **problem)
        values = [ours["qoi"][name][0] for name in ("mean", "std")]
        apart = [
            abs(value - mean) / error for value, (mean, error) in zip(values, pairs, strict=True)
        ]
        found = f"{values[0]:.6f}, {values[1]:.6f}, within {max(apart):.1f} standard errors"
        print(f"    {method}: {found}; {cost(ours)}")
        if not max(apart) < 4 or math.isnan(sum(apart)):
            disagreements.append(f"ten lognormal variables, {method}")


RACES: dict[str, Callable[[], None]] = {
    race.__name__: race for race in (paper, nest, smolyak, sampling, scaling, cube, lognormal)
}


def main() -> int:
    listing = "\n".join(f"  {name:10} {race.__doc__}" for name, race in RACES.items())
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
