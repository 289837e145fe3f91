"""The quadrature rule that Firedrake takes for each integral of a form.

Where a measure names no degree, Firedrake estimates one for each block of a mixed space and each
subdomain, from the sum of all the integrands there. A form is split into terms here, so each
integral is first given its rule explicitly. Only for a polynomial is any sufficient degree as good.
"""

from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import extract_elements
from ufl.checks import is_cellwise_constant
from ufl.corealg.traversal import unique_pre_traversal

from slspg.forms import firedrake_internals as internals

# The entries of a measure's metadata that settle its rule.
Rule = tuple[tuple[str, Any], ...]
# The part of a mixed space that each argument is in.
Block = tuple[int, ...]
# Firedrake's name for where a form has no integral with a subdomain id of its own.
_ELSEWHERE = "otherwise"
_NOT_POLYNOMIAL = (
    classes.MathFunction, classes.BesselFunction, classes.Atan2, classes.Abs, classes.Condition,
    classes.MinValue, classes.MaxValue,
)  # fmt: skip


def scalar_elements(form: Any) -> list[Any]:
    """Return the elements of which the form's mixed, vector and tensor elements are made."""

    def parts(element: Any) -> list[Any]:
        return [part for sub in element.sub_elements for part in parts(sub)] or [element]

    return [part for element in extract_elements(form) for part in parts(element)]


def holds_inverse_map(form: Any) -> bool:
    """Return whether a derivative or an element holds the inverse of a non-affine cell map."""
    is_mapped = internals.contains(form, classes.Grad) or not all(
        element.pullback.is_identity for element in extract_elements(form)
    )
    return is_mapped and not form.ufl_domain().is_piecewise_linear_simplex_domain()


def is_polynomial(form: Any) -> bool:
    """Return whether the integrands, in index notation, are polynomials on the reference cell."""

    def must_be_constant(node: Any) -> Any:
        if isinstance(node, classes.Division):
            return node.ufl_operands[1]
        if isinstance(node, classes.Power):
            exponent = node.ufl_operands[1]
            return None if isinstance(exponent, classes.IntValue) and int(exponent) >= 0 else node
        return node if isinstance(node, _NOT_POLYNOMIAL) else None

    nodes = (node for i in form.integrals() for node in unique_pre_traversal(i.integrand()))
    parts = (part for part in map(must_be_constant, nodes) if part is not None)
    return form.empty() or (all(map(is_cellwise_constant, parts)) and not holds_inverse_map(form))


def by_measure(integrals: Iterable[Any]) -> list[list[Any]]:
    """Group the integrals by their type, subdomain and metadata."""
    groups: dict[Hashable, list[Any]] = {}
    for integral in integrals:
        groups.setdefault((_kind(integral), integral.subdomain_id()), []).append(integral)
    return list(groups.values())


def with_quadrature_rules(form: Any, within: Any = None) -> Iterator[Any]:
    """Yield integrals that add up to the form as Firedrake assembles it, with explicit degrees.

    Args:
        form: A form in index notation.
        within: A form of the same rank that has this one among its terms, and is what Firedrake
        assembles. By default it is the form itself.
    """
    rules = None
    for integral in form.integrals():
        if "quadrature_degree" in integral.metadata():
            yield integral
            continue
        if rules is None:
            rules = _estimated_rules(form if within is None else within)
        yield from _split_by_rule(integral, rules.get(_kind(integral), {}))


def with_fixed_rules(form: Any) -> Any:
    """Fix the rules that a form has on its own, so that a sum or a derivative keeps them."""
    return ufl.Form(list(with_quadrature_rules(internals.form_in_index_notation(form))))


def _kind(integral: Any) -> Hashable:
    """Return a key for integrals that Firedrake adds up, and so gives one estimated degree."""
    metadata = {**integral.metadata(), internals.ESTIMATED_DEGREE: None}
    return integral.integral_type(), repr(sorted(metadata.items()))


def _estimated_rules(form: Any) -> dict[Hashable, dict[Any, dict[Block, Rule]]]:
    """Return the rule of each kind of integral, on each subdomain, in each block."""
    rules: dict[Hashable, dict[Any, dict[Block, Rule]]] = {}
    for block, integrals in internals.compiled_integrals(form):
        elements = scalar_elements(ufl.Form(integrals))
        on_points = next((e for e in elements if e.family().endswith("Quadrature")), None)
        for integral in integrals:
            metadata = integral.metadata()
            degree = metadata[internals.ESTIMATED_DEGREE]
            rule = {"quadrature_degree": min(degree, metadata.get("max_quadrature_degree", degree))}
            if on_points is not None:
                scheme = on_points.quadrature_scheme() or "default"
                rule = {"quadrature_degree": on_points.degree(), "quadrature_rule": scheme}
            for subdomain in integral.subdomain_id():
                by_subdomain = rules.setdefault(_kind(integral), {})
                by_subdomain.setdefault(subdomain, {})[block] = tuple(rule.items())
    return rules


def _split_by_rule(integral: Any, rules: dict[Any, dict[Block, Rule]]) -> Iterator[Any]:
    """Split the integral wherever the `rules` of its subdomains and blocks differ."""
    given = integral.subdomain_id()
    is_everywhere = given == "everywhere"
    subdomains = [_ELSEWHERE] if is_everywhere else np.atleast_1d(given).tolist()
    rules = {subdomain: rules.get(subdomain, {}) for subdomain in subdomains} | (
        rules if is_everywhere else {}
    )
    first, *others = rules.values()
    if is_polynomial(ufl.Form([integral])):
        own = [rule for subdomain in subdomains for rule in rules[subdomain].values()]
        highest = sorted(own, key=lambda rule: rule[0][1])[-1:]
        yield from (_with_rule(integral, rule) for rule in highest)
    elif not is_everywhere and any(other != first for other in others):
        for subdomain, by_block in rules.items():
            yield from _by_block(integral.reconstruct(subdomain_id=subdomain), by_block)
    else:
        yield from _by_block(integral, first)
        # No measure names what is left of the domain, so a subdomain's part is subtracted again.
        for subdomain, by_block in rules.items():
            if any(by_block.get(block, rule) != rule for block, rule in first.items()):
                part = integral.reconstruct(subdomain_id=subdomain)
                yield from _by_block(part, by_block)
                yield from _by_block(-part, first)


def _with_rule(integral: Any, rule: Rule) -> Any:
    return integral.reconstruct(metadata={**integral.metadata(), **dict(rule)})


def _by_block(integral: Any, rules: dict[Block, Rule]) -> Iterator[Any]:
    if len(distinct := set(rules.values())) == 1:
        yield _with_rule(integral, distinct.pop())
        return
    arguments = ufl.Form([integral]).arguments()
    for block, rule in rules.items():
        parts = {
            argument: _one_part(argument, k) for argument, k in zip(arguments, block, strict=True)
        }
        restricted = ufl.Form([_with_rule(internals.replaced_in(integral, parts), rule)])
        yield from internals.form_in_index_notation(restricted).integrals()


def _one_part(argument: Any, part: int) -> Any:
    """Return an argument of a mixed space with all its other parts replaced by zeros."""
    sizes = [space.value_size for space in argument.function_space()]
    owners = np.repeat(np.arange(len(sizes)), sizes)
    return ufl.as_vector([argument[k] if owner == part else 0 for k, owner in enumerate(owners)])
