"""Dense least squares on a fixed rule, with NumPy and SciPy alone: an independent answer."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI
from scipy import linalg, special


def normal_rule(count, mean=0.0, std=1.0):
    x, w = special.roots_hermitenorm(count)
    return mean + std * x, w / w.sum()


def piecewise_rule(edges, density=np.ones_like, count=30):
    x, w = special.roots_legendre(count)
    low, half = np.array(edges[:-1])[:, None], np.diff(edges)[:, None] / 2
    nodes = (low + half * (x + 1)).ravel()
    weights = (half * w).ravel() * density(nodes)
    return nodes, weights / weights.sum()


def tensor(*rules):
    points = np.array(list(itertools.product(*(x for x, _ in rules))))
    return points, np.prod(list(itertools.product(*(w for _, w in rules))), axis=1)


def stiffness(kappa):
    """Finite differences for −(κu′)′ between two fixed ends, from κ on each interval."""
    return np.diag(kappa[:-1] + kappa[1:]) - np.diag(kappa[1:-1], 1) - np.diag(kappa[1:-1], -1)


@dataclass
class Oracle:
    matrix: callable
    load: callable
    rule: tuple
    degree: int
    outputs: callable = None
    # Whether a multi-index is in the basis (by default, by its total degree),
    # and what the polynomials are taken in.
    includes: callable = None
    coordinates: callable = np.asarray

    @cached_property
    def psi(self):
        """Monomials of the total degree, made orthonormal on the rule."""
        points, weights = self.coordinates(self.rule[0]), self.rule[1]
        t = points - weights @ points
        t /= np.sqrt(weights @ t**2)
        powers = itertools.product(range(self.degree + 1), repeat=t.shape[1])
        includes = self.includes or (lambda index: sum(index) <= self.degree)
        monomials = np.array([np.prod(t**p, axis=1) for p in powers if includes(p)]).T
        return monomials @ np.linalg.inv(np.linalg.qr(np.sqrt(weights)[:, None] * monomials, "r"))

    @cached_property
    def a(self):
        return np.array([self.matrix(point) for point in self.rule[0]])

    @cached_property
    def b(self):
        return np.array([self.load(point) for point in self.rule[0]])

    @cached_property
    def f(self):
        return np.array([self.outputs(point) for point in self.rule[0]])

    @cached_property
    def u(self):
        return np.linalg.solve(self.a, self.b[..., None])[..., 0]

    def _minimise(self, tests, base=0.0):
        """The U nearest to `base` that minimises E‖tests·(u − Uψ)‖²."""
        root, size = np.sqrt(self.rule[1]), (self.u.shape[1], self.psi.shape[1])
        base = np.broadcast_to(base, size)
        rows = np.einsum("q,qoi,qk->qoik", root, tests, self.psi).reshape(-1, size[0] * size[1])
        target = np.einsum("q,qoi,qi->qo", root, tests, self.u - self.psi @ base.T).ravel()
        return base + linalg.lstsq(rows, target, cond=1e-11, lapack_driver="gelsy")[0].reshape(size)

    def solve(self, method, weighting=None, minimiser="nearest"):
        """ũ at each point of the rule."""
        weighted = self.rule[1][:, None] * self.psi
        projection = self.u.T @ weighted
        if method == "galerkin":
            t1 = np.einsum("qk,qm,qij->ikjm", weighted, self.psi, self.a, optimize=True)
            flat = np.linalg.solve(t1.reshape(projection.size, -1), (self.b.T @ weighted).ravel())
            coefficients = flat.reshape(projection.shape)
        elif method == "pseudospectral":
            coefficients = projection
        elif method == "goal":
            coefficients = self._minimise(self.f, projection if minimiser == "nearest" else 0.0)
        else:
            weights = np.array([weighting(p) for p in self.rule[0]]) if weighting else None
            coefficients = self._minimise(self.a if weights is None else weights @ self.a)
        return self.psi @ coefficients.T

    def errors(self, values, weighting=None):
        def mean(left, matrices, right):
            return np.einsum("q,qi,qij,qj->", self.rule[1], left, matrices, right, optimize=True)

        norms = {
            "eta_A": self.a,
            "eta_r": self.a.mT @ self.a,
            "eta_e": np.eye(len(self.b[0]))[None],
        }
        if self.outputs:
            norms["eta_Q"] = self.f.mT @ self.f
        if weighting:
            products = np.array([weighting(point) for point in self.rule[0]]) @ self.a
            norms["eta_M"] = products.mT @ products
        error = self.u - values
        return {name: mean(error, n, error) / mean(self.u, n, self.u) for name, n in norms.items()}

    def values(self, expansion):
        """An expansion at each point of the rule."""
        coefficients = np.concatenate(MPI.COMM_WORLD.allgather(expansion.coefficients))
        if expansion.space is not None:
            order = np.concatenate(MPI.COMM_WORLD.allgather(expansion.space.ordering()[0]))
            coefficients = coefficients[np.argsort(order)]
        return expansion.basis(expansion.basis.variables.standard(self.rule[0])) @ coefficients.T

    def check(self, run, tolerance, **how):
        """The run has this solution, in the mean square, and these errors."""
        expected, found = self.solve(run.method, **how), self.values(run.expansion)
        difference, size = (
            self.rule[1] @ np.square(v).sum(1) for v in (found - expected, expected)
        )
        assert np.sqrt(difference / size) < tolerance
        errors = self.errors(expected, how.get("weighting"))
        assert run.errors
        for name, value in run.errors.items():
            spread = 5 * run.standard_errors.get(name, 0)
            assert abs(value - errors[name]) <= 100 * tolerance * errors[name] + spread + 1e-15, (
                name
            )
