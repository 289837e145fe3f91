"""Orthonormal polynomials in one variable, from their three-term recurrence.

See Gautschi, Orthogonal Polynomials: Computation and Approximation (2004), whose α_k and √β_{k+1}
are `centres[k]` and `spreads[k]`.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from slspg.solvers.arrays import Array


@dataclass(frozen=True)
class Recurrence:
    """The three-term recurrence of the orthonormal polynomials π_0 = 1, …, π_p:

        t·π_k = spreads[k]·π_{k+1} + centres[k]·π_k + spreads[k−1]·π_{k−1}.

    Attributes:
        centres: The diagonal of the Jacobi matrix E[t·π_i·π_j], of shape (p + 1,).
        spreads: Its off-diagonal, of shape (p,).
    """

    centres: Array
    spreads: Array


def values(recurrence: Recurrence, t: Array) -> Array:
    """Evaluate π_0, …, π_p at n values of t, which gives the shape (n, p + 1)."""
    centres, spreads = recurrence.centres, recurrence.spreads
    table = np.ones((len(spreads) + 1, len(t)))
    with np.errstate(over="ignore", invalid="ignore"):
        for k, entry in enumerate(spreads):
            behind = spreads[k - 1] * table[k - 1] if k else 0.0
            table[k + 1] = ((t - centres[k]) * table[k] - behind) / entry
    return table.T


def gauss(recurrence: Recurrence) -> tuple[Array, Array]:
    """Return the nodes and weights of the Gauss rule with p + 1 nodes, exact to degree 2p + 1.

    The nodes t_j are the eigenvalues of the Jacobi matrix, and the weights are 1/Σ_k π_k(t_j)².
    """
    nodes = linalg.eigvalsh_tridiagonal(recurrence.centres, recurrence.spreads)
    # The Christoffel function keeps the digits of tiny weights, which eigenvectors would lose.
    with np.errstate(over="ignore"):
        weights = np.nan_to_num(1 / np.square(values(recurrence, nodes)).sum(axis=1))
    return nodes, weights / weights.sum()


def lanczos(nodes: Array, weights: Array, degree: int) -> Recurrence:
    """Return the recurrence of a discrete measure."""
    return lanczos_vectors(nodes, weights, degree)[0]


def lanczos_vectors(nodes: Array, weights: Array, degree: int) -> tuple[Recurrence, Array]:
    """Run Lanczos with full reorthogonalisation: return the recurrence, and the vectors as rows.

    The matrix is diag(nodes) and the first vector √weights, so vector k holds √weights·π_k(nodes).
    """
    vectors = np.zeros((degree + 1, len(nodes)))
    vectors[0] = np.sqrt(weights / weights.sum())
    off_diagonal = np.zeros(degree)
    for k in range(degree):
        vector = nodes * vectors[k]
        for _ in range(2):
            vector -= (vectors[: k + 1] @ vector) @ vectors[: k + 1]
        off_diagonal[k] = np.linalg.norm(vector)
        vectors[k + 1] = vector / off_diagonal[k]
    return Recurrence(np.square(vectors) @ nodes, off_diagonal), vectors


def golub_welsch(nodes: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """Return the Gauss rule of a discrete measure, with its total mass, by Golub and Welsch.

    The weights come from the Jacobi matrix's eigenvectors. Unlike the polynomials' values, these
    stay accurate at a Gauss node that has converged to an isolated node of the measure.
    """
    recurrence = lanczos(nodes, weights, count - 1)
    roots, vectors = linalg.eigh_tridiagonal(recurrence.centres, recurrence.spreads)
    return roots, weights.sum() * vectors[0] ** 2


def _fewer_columns(columns: Array) -> Array:
    """Return weights ≥ 0 that keep the sum of the columns, with no more nonzeros than rows.

    Each step goes along a null vector until a factor vanishes. A reflection then leaves the other
    null vectors orthonormal, and zero there.
    """
    sizes = linalg.norm(columns, axis=0)
    amounts, null = sizes.copy(), linalg.qr((columns / sizes).T)[0].T[len(columns) :]
    while len(null):
        way = null[0] * np.sign(null[0, np.abs(null[0]).argmax()])
        steps = np.divide(amounts, way, out=np.full(len(way), np.inf), where=way > 0)
        spent = steps.argmin()
        amounts = np.maximum(amounts - steps[spent] * way, 0.0)
        mirror = null[:, spent].copy()
        mirror[0] += np.copysign(linalg.norm(mirror), mirror[0])
        mirror /= linalg.norm(mirror)
        null = (null - 2 * np.outer(mirror, mirror @ null))[1:]
        amounts[spent] = null[:, spent] = 0
    return np.asarray(amounts / sizes)


def thinned(nodes: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """Return at most `count` of the nodes, with positive weights that keep `count` moments.

    They exist by Carathéodory's theorem. Each round joins the nodes in 2·count groups, and keeps
    half of those.
    """
    moments = lanczos_vectors(nodes, weights, count - 1)[1] * np.sqrt(weights)
    kept, factors = np.arange(len(nodes)), np.ones(len(nodes))
    while len(kept) > count:
        groups = np.arange(len(kept)) * min(2 * count, len(kept)) // len(kept)
        sums = np.array([np.bincount(groups, row[kept] * factors) for row in moments])
        factors *= _fewer_columns(sums)[groups]
        kept, factors = kept[factors > 0], factors[factors > 0]
    return nodes[kept], weights[kept] * factors


def discrete_gauss(nodes: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """Return the Gauss rule with `count` nodes of a discrete measure, scaled to have the mass 1."""
    return gauss(lanczos(nodes, weights, degree=count - 1))


def hermite_triple_products(degree: int, rows: int, columns: int) -> Array:
    """Return E[π_degree·π_i·π_j] for the standard normal law, with i < rows and j < columns.

    With k = `degree` and s = (i + j + k)/2, it is √(i!·j!·k!) / ((s − i)!·(s − j)!·(s − k)!) if s
    is a whole number and at least i, j and k. Otherwise it is 0.
    """
    i, j = np.ogrid[:rows, :columns]
    half = (i + j + degree) // 2
    nonzero = ((i + j + degree) % 2 == 0) & (half >= np.maximum(np.maximum(i, j), degree))
    logs = sum(
        special.gammaln(k + 1) / 2 - special.gammaln(np.maximum(half - k, 0) + 1)
        for k in (i, j, degree)
    )
    return np.where(nonzero, np.exp(np.where(nonzero, logs, 0)), 0.0)
