"""Leading eigenpairs of covariance operators, with NumPy alone.

Modes come by falling eigenvalue. Their signs, and the order of tied ones, follow the rules that
`box_modes` and `grid_modes` state, which depend on the domain but not on its partition.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import fft, ndimage, optimize, special
from scipy.sparse.linalg import LinearOperator, eigsh

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import Formula, apply
from slspg.solvers.errors import AccuracyWarning

# The usual size of the Nyström grid, by dimension. With it the tests hold the leading eigenvalues
# to 0.5%.
_GRID_NODES = {1: 4096, 2: 128**2, 3: 36**3}
# A short correlation length refines the grid up to this size, at which each Lanczos vector takes 4
# MB on the one rank that solves the eigenproblem.
_MOST_NODES = 2**19
# Spare nodes on each side keep the splines' end conditions away from the domain.
_MARGIN_NODES = 4
# Negative eigenvalues belong to the longest waves, which this many nodes on each axis resolve.
_TORUS_NODES = 64


def correlation(name: str, offsets: Array, smoothness: float | None = None) -> Array:
    """Return C at the offsets d = (x − y)/length, whose components run along the last axis.

    With r = ‖d‖₂, and ν the `smoothness`:

        separable-exponential   exp(−‖d‖₁), as in Lee, Carlberg and Elman, section 5.1
        exponential             exp(−r)
        gaussian                exp(−r²/2)
        matern                  2·(s/2)^ν·K_ν(s)/Γ(ν), with s = √(2ν)·r
    """
    if name == "separable-exponential":
        return np.asarray(np.exp(-np.abs(offsets).sum(axis=-1)))
    r = np.linalg.norm(offsets, axis=-1)
    gaussian = np.asarray(np.exp(-r * r / 2))
    if name == "gaussian":
        return gaussian
    if name != "matern":
        return np.asarray(np.exp(-r))
    assert smoothness is not None
    s = math.sqrt(2 * smoothness) * r
    with np.errstate(all="ignore"):
        logarithm = smoothness * np.log(s / 2) + np.log(2 * special.kve(smoothness, s)) - s
        values = np.exp(logarithm - special.gammaln(smoothness))
    # K_ν overflows at r = 0 and for a large ν, where the kernel is all but Gaussian.
    return np.where(np.isfinite(values), values, gaussian)


def interval_modes(half_width: float, length: float, count: int) -> tuple[Array, Array, Array]:
    """Return ω, λ and the L² norm of the first `count` modes of exp(−|x − y|/length) on [−a, a].

    The modes are cos(ω₀x), sin(ω₁x), cos(ω₂x) and so on, where ω·tan(aω) = 1/length for a cosine
    and ω·cot(aω) = −1/length for a sine. Then λ = 2·length/(1 + (length·ω)²).
    """
    ratio = half_width / length

    # Both of the usual equations say that aω = kπ/2 + atan(a / (length·aω)).
    def gap(phase: float, k: int) -> float:
        return phase - k * math.pi / 2 - math.atan2(ratio, phase)

    brackets = [(k * math.pi / 2, (k + 1) * math.pi / 2 + 1e-9, (k,)) for k in range(count)]
    phases = np.array([optimize.brentq(gap, *b, xtol=1e-300, maxiter=2000) for b in brackets])
    frequencies, signs = phases / half_width, (-1.0) ** np.arange(count)
    norms = np.sqrt(half_width * (1 + signs * np.sin(2 * phases) / (2 * phases)))
    eigenvalues = 2 * length / (1 + (length * frequencies) ** 2)
    return frequencies, eigenvalues, norms


def box_modes(
    axes: list[Formula], lower: Array, upper: Array, length: float, count: int
) -> tuple[Array, list[Formula]]:
    """Return λ and φ of the separable exponential kernel on a box, in the coordinates `axes`.

    The kernel is a product over the axes, so λ and φ are products of those of `interval_modes`.
    Each φ is a positive multiple of a product of cosines and sines about the box's centre. Of tied
    modes, the one with fewer zeros along z comes first, then that with fewer along y.
    """
    # Axis by axis, keep the largest products. A row of `chosen` has a mode's number on each axis.
    eigenvalues, chosen, factors = np.ones(1), np.zeros((1, 0), dtype=int), []
    for x, low, high in zip(axes, lower, upper, strict=True):
        frequencies, values, norms = interval_modes((high - low) / 2, length, count)
        phases = [float(frequency) * (x - (low + high) / 2) for frequency in frequencies]
        factors.append([apply(("cos", "sin")[k % 2], p) / norms[k] for k, p in enumerate(phases)])
        products = np.outer(values, eigenvalues).ravel()
        order = np.argsort(-products)
        ties = _clusters(products[order], gap=1e-11)
        kept = order[np.lexsort((order, ties))][:count]
        own, earlier = np.divmod(kept, len(eigenvalues))
        eigenvalues, chosen = products[kept], np.column_stack([chosen[earlier], own])
    modes = [apply("mul", *(f[k] for f, k in zip(factors, row, strict=True))) for row in chosen]
    return eigenvalues, modes


def _clusters(falling: Array, gap: float) -> Array:
    """Return a rising label for each eigenvalue, the same for those within a relative gap."""
    return np.append(0, np.cumsum(-np.diff(falling) > gap * falling[:-1]))


@dataclass(frozen=True, eq=False)
class Grid:
    """A regular grid around a domain. On it a stationary kernel is a Toeplitz matrix."""

    origin: Array
    spacing: Array
    shape: tuple[int, ...]

    @classmethod
    def around(cls, lower: Array, upper: Array, length: float) -> "Grid":
        """Make a grid over the box, with at least 12 nodes per correlation length if they fit."""
        extent, dimension = upper - lower, len(lower)

        def spacing_for(nodes: int) -> float:
            def excess(h: float) -> float:
                return float(np.maximum(extent / h, 8).prod() - nodes)

            return float(optimize.brentq(excess, extent.max() / nodes, extent.max(), xtol=1e-300))

        wanted = min(spacing_for(_GRID_NODES[dimension]), length / 12)
        step = max(wanted, spacing_for(_MOST_NODES))
        if step > length / 3:
            cause = "the correlation length is too short for accurate Karhunen–Loève modes"
            warnings.warn(
                f"{cause}: their grid has spacing {step:.2g}", AccuracyWarning, stacklevel=2
            )
        cells = np.maximum(np.ceil(extent / step - 1e-6), 8).astype(int)
        spacing = np.where(extent > 0, extent / cells, step)
        return cls(lower - _MARGIN_NODES * spacing, spacing, tuple(cells + 1 + 2 * _MARGIN_NODES))

    def lump(self, points: Array, weights: Array) -> Array:
        """Distribute a quadrature rule's weights linearly among the nodes around its points."""
        base, part = np.divmod((points - self.origin) / self.spacing, 1)
        lumped = np.zeros(math.prod(self.shape))
        for corner in product((0, 1), repeat=len(self.shape)):
            nodes = np.ravel_multi_index(tuple((base.astype(int) + corner).T), self.shape)
            portion = weights * np.where(corner, part, 1 - part).prod(axis=1)
            lumped += np.bincount(nodes, portion, len(lumped))
        return lumped.reshape(self.shape)

    def interpolate(self, values: Array, points: Array) -> Array:
        """Evaluate the cubic spline through the nodes' values at `points` (n × dimension)."""
        at = ((points - self.origin) / self.spacing).T
        return np.asarray(ndimage.map_coordinates(values, at, order=3, mode="nearest"))


def _offsets(counts: Sequence[int], spacing: Array, periods: Array | float) -> Array:
    """Return |x − y| along each axis, for the first row of a circulant matrix of this shape."""
    steps = [np.abs(fft.fftfreq(n, 1 / n)) * h for n, h in zip(counts, spacing, strict=True)]
    offsets = np.stack(np.meshgrid(*steps, indexing="ij"), axis=-1) % periods
    return np.asarray(np.minimum(offsets, periods - offsets))


def negative_variance(name: str, periods: Array, smoothness: float | None) -> float:
    """Return the sum of the negative eigenvalues of C on a torus, relative to the variance.

    `periods` are in units of the correlation length. With distances taken the shorter way round, a
    kernel that has not died out at half a period is in general no covariance.
    """
    offsets = _offsets([_TORUS_NODES] * len(periods), periods / _TORUS_NODES, periods)
    eigenvalues = fft.fftn(correlation(name, offsets, smoothness), norm="forward").real
    return float(-eigenvalues[eigenvalues < 0].sum())


def grid_modes(
    grid: Grid,
    weights: Array,
    name: str,
    length: float,
    smoothness: float | None,
    count: int,
    periods: Array | float = np.inf,
) -> tuple[Array, Array]:
    """Return λ, and √λ·φ at all the grid's nodes, by Nyström's method with the lumped weights.

    With W = diag(weights)/volume and C_ij = C(x_i − x_j), it solves W^½·C·W^½·v = s·v. Then
    λ = volume·s and √λ·φ = C·W^½·v/√s. C is applied by FFT, as part of a circulant matrix. The
    results have the shapes (count,) and (count, *grid.shape). Along an axis with a finite entry in
    `periods`, x_i − x_j is taken the shorter way round.

    Let p₁, p₂, … be those of the points frac(j·(√2, √3, √5)) of the bounding box that lie in the
    domain. A mode is positive at p₁. Of tied modes, the k-th is zero at p₁ … p_{k−1} and positive
    at p_k. A mode whose eigenvalue is lost in round-off is zero.
    """
    padded = [fft.next_fast_len(2 * n - 1, real=True) for n in grid.shape]
    spectrum = fft.rfftn(
        correlation(name, _offsets(padded, grid.spacing, periods) / length, smoothness)
    ).real
    volume, window = weights.sum(), tuple(map(slice, grid.shape))
    roots = np.sqrt(np.maximum(weights, 0) / volume)

    def smoothed(vector: Array) -> Array:
        """Return C·W^½·vector, on the grid."""
        transform = fft.rfftn(roots * vector.reshape(grid.shape), padded)
        return np.asarray(fft.irfftn(transform * spectrum, padded)[window])

    size = weights.size
    operator = LinearOperator((size, size), lambda v: (roots * smoothed(v)).ravel(), dtype=float)
    start = np.random.default_rng(0).standard_normal(size)
    # The spare modes complete a group of tied ones that the count cuts through.
    with_spares = min(count + 8 + count // 4, size - 1)
    fractions, vectors = eigsh(operator, k=with_spares, which="LA", v0=start)
    fractions, vectors = fractions[::-1], vectors.T[::-1]
    resolved = fractions > 1e-14 * fractions[0]
    fractions, modes = fractions[resolved], np.zeros((max(count, len(fractions)), *grid.shape))
    for k, fraction in enumerate(fractions):
        modes[k] = smoothed(vectors[k]) / math.sqrt(fraction)
    _orient(modes, _clusters(fractions, gap=1e-7), count, grid, weights)
    eigenvalues = volume * np.append(fractions, np.zeros(count))[:count]
    return eigenvalues, modes[:count]


def _orient(modes: Array, labels: Array, count: int, grid: Grid, weights: Array) -> None:
    """Rotate each group of tied modes in place, so that its values at p₁, p₂, … are triangular."""
    anchors = _anchors(grid, weights)
    for label in np.unique(labels[:count]):
        (tied,) = np.nonzero(labels == label)
        values = np.array([grid.interpolate(modes[k], anchors[: len(tied)]) for k in tied])
        rotation, triangle = np.linalg.qr(values, mode="complete")
        rotation[:, np.flatnonzero(np.diag(triangle) < 0)] *= -1
        modes[tied] = np.tensordot(rotation.T, modes[tied], 1)


def _anchors(grid: Grid, weights: Array) -> Array:
    """Return the points p₁, p₂, … of `grid_modes`, as rows."""
    unit = np.outer(np.arange(1, 100_000), np.sqrt([2, 3, 5])[: len(grid.shape)]) % 1
    at = _MARGIN_NODES + unit * (np.array(grid.shape) - 1 - 2 * _MARGIN_NODES)
    inside = weights[tuple(np.rint(at).astype(int).T)] > 1e-6 * weights.max()
    return np.asarray(grid.origin + at[inside] * grid.spacing)
