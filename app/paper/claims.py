"""The paper's claims, each judged from the data by a stated test."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

from slspg.paper.data import (
    ANALYTIC,
    CASES,
    OUTPUT_COUNTS,
    OUTPUT_SCALES,
    PUBLISHED_CONSTANTS,
    TARGETS,
    Data,
    outputs,
)

_FIELD_MEASURES = ("eta_A", "eta_r", "eta_e")

# A finding says whether one part of a claim held, and gives the numbers that show it.
Finding = tuple[bool, str]


@dataclass(frozen=True)
class Claim:
    """A claim of the paper, which held if all its findings did.

    A `timed` claim is about run times, so its verdict depends on the machine and the code.
    """

    where: str
    statement: str
    findings: Sequence[Finding]
    timed: bool = False

    @property
    def held(self) -> bool:
        return all(held for held, _ in self.findings)


def _exceeds(a: float, b: float) -> bool:
    """Return whether a > b by more than the accuracy of an error measure and round-off."""
    return a > b * (1 + 1e-4) + 1e-13


def _opposite(finding: Finding) -> Finding:
    return not finding[0], finding[1]


def _about(subject: str, findings: Iterable[Finding]) -> list[Finding]:
    return [(held, f"{subject}: {evidence}") for held, evidence in findings]


def _name(method: str, measure: str) -> str:
    return f"{method}'s η_{measure[-1]}"


@dataclass(frozen=True)
class Judge:
    """Tests the data of one experiment. Each test returns a `Finding`."""

    data: Data
    experiment: str

    def errors(self, method: str, measure: str) -> dict[int, float]:
        return self.data.errors(self.experiment, method, measure)

    @property
    def targets(self) -> list[tuple[str, str]]:
        measures = self.data.measures(self.experiment)
        return [(method, measure) for method, measure in TARGETS.items() if measure in measures]

    def monotone(self, method: str, measure: str) -> Finding:
        for (p, before), (q, after) in pairwise(self.errors(method, measure).items()):
            if _exceeds(after, before):
                change = f"from {before:.4g} at p = {p} to {after:.4g} at p = {q}"
                return False, f"{_name(method, measure)} rises {change}"
        return True, f"{_name(method, measure)} never rises"

    def converges(self, method: str, measure: str) -> Finding:
        """Test that the last error is the least, and well below the error at half the degree."""
        errors = self.errors(method, measure)
        last = max(errors)
        middle = min(errors, key=lambda p: abs(p - last / 2))
        least = min(errors, key=errors.__getitem__)
        held = not any(_exceeds(errors[last], e) for e in (errors[least], 0.75 * errors[middle]))
        shown = ", ".join(f"{errors[p]:.3g} at p = {p}" for p in sorted({middle, least, last}))
        return held, f"{_name(method, measure)} is {shown}"

    def at_most(self, method: str, others: Iterable[str], measure: str) -> Finding:
        for other in others:
            theirs = self.errors(other, measure)
            for p, own in self.errors(method, measure).items():
                if _exceeds(own, theirs[p]):
                    beaten = f"{own:.3g} at p = {p}, above {other}'s {theirs[p]:.3g}"
                    return False, f"{_name(method, measure)} is {beaten}"
        rivals = ", ".join(other for other in others if other != method)
        return True, f"{_name(method, measure)} is never above that of {rivals}"

    def faster(self, method: str, other: str, up_to: float = math.inf) -> Finding:
        own, theirs = (self.data.seconds(self.experiment, m) for m in (method, other))
        ratios = [own[p] / theirs[p] for p in own if p <= up_to]
        span = f"{min(ratios):.2f} to {max(ratios):.2f}"
        return max(ratios) < 1, f"{method} takes {span} times as long as {other}"

    def on_front(self, measure: str, test: Callable[[list[str]], bool]) -> Finding:
        """Apply `test` to the list of the methods along the Pareto front, fastest first."""
        front = [method for method, _ in self.data.front(self.experiment, measure)]
        counts = ", ".join(f"{method} {count}" for method, count in Counter(front).most_common())
        ends = f"runs from {front[0]} to {front[-1]}"
        return test(front), f"the front of η_{measure[-1]} {ends} (points: {counts})"

    def leads(self, method: str, measure: str) -> Finding:
        return self.on_front(measure, lambda front: 2 * front.count(method) > len(front))

    def starts_fronts(self, method: str) -> list[Finding]:
        return [self.on_front(m, lambda front: front[0] == method) for _, m in self.targets]

    def ends_front(self, method: str, measure: str) -> Finding:
        return self.on_front(measure, lambda front: front[-1] == method)


def _like(errors: Mapping[int, float], others: Mapping[int, float], measure: str) -> Finding:
    ratios = [errors[p] / others[p] for p in errors]
    span = f"{min(ratios):.3g} to {max(ratios):.3g} times pseudospectral's"
    return min(ratios) >= 0.1 and max(ratios) <= 10, f"{_name('goal', measure)} is {span}"


def _constants(data: Data) -> list[Finding]:
    findings = []
    for row, published in PUBLISHED_CONSTANTS.items():
        for column, theirs in published.items():
            if row != column:
                ours = data.constants.table[row][column]
                evidence = f"{row} to {column}: {ours:.5g} against {theirs:.5g}"
                findings.append((math.isclose(ours, theirs, rel_tol=0.02), evidence))
    return findings


def judge_claims(data: Data) -> list[Claim]:
    one, two, three, convection, analytic = (Judge(data, name) for name in (*CASES, ANALYTIC))
    scales = {f"g = {g}": Judge(data, outputs(scale)) for scale, g in OUTPUT_SCALES.items()}
    counts = {count: Judge(data, outputs("sin(xi)", count)) for count in OUTPUT_COUNTS}
    *few, square = OUTPUT_COUNTS
    methods, measures = list(TARGETS), list(TARGETS.values())

    def on_each(
        judges: Mapping[str, Judge], test: Callable[[Judge], Iterable[Finding]]
    ) -> list[Finding]:
        return [found for name, judge in judges.items() for found in _about(name, test(judge))]

    def monotone_only_in_target(method: str) -> list[Finding]:
        return [
            two.monotone(method, m) if m == TARGETS[method] else _opposite(two.monotone(method, m))
            for m in measures
        ]

    cases = {case: Judge(data, case) for case in CASES}
    errors = {
        ("Figures 1, 4, 7, 8", "At each degree, each method is the best in its own measure."): (
            on_each(cases, lambda j: (j.at_most(a, methods, m) for a, m in j.targets))
        ),
        ("Figures 1, 4, 7, 8", "A method's own measure never grows with the degree."): (
            on_each(cases, lambda j: (j.monotone(*target) for target in j.targets))
        ),
        ("Figure 1", "All methods but goal are monotone in all four measures."): [
            one.monotone(method, measure) for method in methods[:3] for measure in measures
        ],
        ("Figure 1", "goal does not converge in the measures that it does not minimise."): [
            _opposite(one.converges("goal", measure)) for measure in _FIELD_MEASURES
        ],
        ("Figure 1", "η_A grows in the order galerkin, residual, pseudospectral, goal."): [
            one.at_most(method, [following], "eta_A") for method, following in pairwise(methods)
        ],
        ("Table 3", "The stability constants are those printed (to 2%)."): _constants(data),
        ("Figure 3", "galerkin is monotone only in η_A."): monotone_only_in_target("galerkin"),
        ("Figure 4", "The other methods too are monotone only in their own measure."): [
            finding for method in methods[1:] for finding in monotone_only_in_target(method)
        ],
        ("Figure 5", "With 225 outputs, goal behaves like pseudospectral (within a factor 10)."): [
            _like(counts[square].errors("goal", m), two.errors("pseudospectral", m), m)
            for m in _FIELD_MEASURES
        ],
        ("Figure 5", "With fewer outputs than unknowns, goal's other errors do not converge."): (
            on_each(
                {f"{count} outputs": counts[count] for count in few},
                lambda j: (_opposite(j.converges("goal", m)) for m in _FIELD_MEASURES),
            )
        ),
        ("Figure 6", "galerkin and residual fail to converge in η_Q."): (
            on_each(scales, lambda j: (_opposite(j.converges(a, "eta_Q")) for a in methods[:2]))
        ),
        ("Figure 6", "pseudospectral and goal converge in η_Q."): (
            on_each(scales, lambda j: (j.converges(method, "eta_Q") for method in methods[2:]))
        ),
        ("Figure 6", "goal is monotone in η_Q, and the best at each degree."): on_each(
            scales, lambda j: (j.monotone("goal", "eta_Q"), j.at_most("goal", methods, "eta_Q"))
        ),
        ("Figure 8", "goal's η_r and η_e do not converge."): [
            _opposite(convection.converges("goal", measure)) for measure in ("eta_r", "eta_e")
        ],
    }
    times = {
        ("Figure 2", "At each degree, pseudospectral is the fastest method."): [
            one.faster("pseudospectral", other) for other in methods if other != "pseudospectral"
        ],
        ("Figure 2", "pseudospectral is the best overall: it leads every front."): [
            one.leads("pseudospectral", measure) for measure in measures
        ],
        ("Figure 2", "At each degree, galerkin is faster than residual."): [
            one.faster("galerkin", "residual")
        ],
        ("Figure 4", "Each method leads the front of its own measure."): [
            two.leads(*target) for target in two.targets
        ],
        ("Figure 7", "Each method leads the front of its own measure."): [
            three.leads(*target) for target in three.targets
        ],
        ("Figure 8", "For large errors, pseudospectral is Pareto optimal."): (
            convection.starts_fronts("pseudospectral")
        ),
        ("Figure 8", "galerkin is on no front."): [
            convection.on_front(measure, lambda front: "galerkin" not in front)
            for _, measure in convection.targets
        ],
        ("Figure 8", "For small errors, each method is Pareto optimal in its own measure."): [
            convection.ends_front(*target) for target in convection.targets
        ],
        ("Figure 9", "For small times, galerkin is Pareto optimal in every measure."): (
            analytic.starts_fronts("galerkin")
        ),
        ("Figure 9", "galerkin is faster than residual and, up to p = 2, than pseudospectral."): [
            analytic.faster("galerkin", "residual"),
            analytic.faster("galerkin", "pseudospectral", up_to=2),
        ],
        ("Figure 9", "As the basis grows, each method overtakes the rest in its own measure."): [
            analytic.ends_front(*target) for target in analytic.targets
        ],
    }
    return [
        Claim(*claim, findings, timed=group is times)
        for group in (errors, times)
        for claim, findings in group.items()
    ]
