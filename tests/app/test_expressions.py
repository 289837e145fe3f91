import math

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from slspg import InputError
from slspg.parameters.expression import MAX_NESTING, MAX_TERMS, parse_expression
from slspg.solvers.chaos.formulas.formula import number, variable

SCOPE = {"a": variable(0), "xi": [variable(1), variable(2)], "lambda": number(4), "x": "no space"}


def value(text, point=(0.75, -1.5, 2.0)):
    return parse_expression(text, SCOPE, "pde.source")(np.array([point]))[0]


# Small dyadic numbers keep sums and products exact, so that jumps fall where Python puts them.
LEAVES = st.sampled_from(["a", "xi[0]", "xi[1]", "xi[-1]", "0", "1", "2", "3", "0.5", "2.25"])
BINARY = ["+", "-", "*", "%", "//", "<", "<=", ">", ">=", "==", "!=", "and", "or"]
SHAPES = [
    *(f"{{0}} {operator} {{1}}" for operator in BINARY),
    *("({0})", "-{0}", "+{0}", "(not {0})", "({0} if {1} else {2})", "({0}) ** 2", "{0} / 4"),
    *(
        "abs({0})",
        "min({0}, {1}, {2})",
        "max({0}, {1})",
        "floor({0})",
        "ceil({0})",
        "-2 ** 2 * {0}",
    ),
]
EXPRESSIONS = st.recursive(
    LEAVES,
    lambda inner: st.builds(str.format, st.sampled_from(SHAPES), inner, inner, inner),
    max_leaves=15,
)
QUARTERS = st.integers(-12, 12).map(lambda n: n / 4)


@given(EXPRESSIONS, st.tuples(QUARTERS, QUARTERS, QUARTERS))
def test_agrees_with_python(text, point):
    try:
        expected = eval(text, {**vars(math), "a": point[0], "xi": point[1:]})
        found = value(text, point), value(text.replace("**", "^").replace(" ", "\n"), point)
    except ZeroDivisionError:
        assume(False)
    except InputError as error:
        # Python passes over a division by zero in a branch that it does not take.
        assert "not finite" in str(error) and ("%" in text or "//" in text)
        return
    assert found == (expected, expected)


@pytest.mark.parametrize(
    "name",
    [
        "exp",
        "expm1",
        "log",
        "log10",
        "log2",
        "log1p",
        "sqrt",
        "sin",
        "cos",
        "tan",
        "asin",
        "acos",
        "atan",
        "sinh",
        "cosh",
        "tanh",
        "asinh",
        "atanh",
        "erf",
        "erfc",
        "fabs",
    ],
)
def test_functions(name):
    assert value(f"{name}(a)") == pytest.approx(getattr(math, name)(0.75), rel=1e-14)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2 * 3^2", 18),
        ("-a^2", -0.5625),
        ("2^3^2", 512),
        ("2^-1 + 1", 1.5),
        ("1 / a / 2", 2 / 3),
        ("0 < a < 0.5", 0),
        ("lambda * 2", 8),
        ("sum(xi) + max(xi) + min([a, 1])", 3.25),
        ("log(8, 2) + hypot(xi) + acosh(1) + atan2(0, a)", 5.5),
        ("1 // 0.1", 9),
        ("\n 1  # one\n  − a \\\n × 2", -0.5),
        (7, 7),
    ],
)
def test_values(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-14)


def test_expressions_at_the_limits_work():
    assert value(" + ".join(f"{k} * a" for k in range(MAX_TERMS))) == 0.75 * sum(range(MAX_TERMS))
    steps = " else ".join(f"{k} if a < {k} / 100" for k in range(MAX_NESTING - 2))
    assert value(f"{steps} else -1") == 76
    assert value(" or ".join(f"a > {k}" for k in range(300, -1, -1))) == 1


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__('os').getcwd()", "not allowed"),
        ("a.real", "not allowed"),
        ("[k for k in xi]", "not allowed"),
        ("'text'", "not allowed"),
        ("open(a)", "unknown function"),
        ("1j", "not allowed"),
        ("1,5", "decimals with a point"),
        ("1) + (2", "syntax error"),
        ("2 a", "syntax error"),
        ("", "empty"),
        ("sqr(a)", "did you mean 'sqrt'"),
        ("xii", "did you mean 'xi'"),
        ("xi", r"xi\[0\] to xi\[1\]"),
        ("xi[2]", "out of range"),
        ("xi[a]", "whole number"),
        ("x", "no space"),
        ("sin(1, 2)", "takes 1"),
        ("a + 1 / 0", "not finite"),
        ("log(-1)", "not finite"),
        ("9**9**9**9", "limit"),
        pytest.param("1" + "0" * 400, "not finite", id="huge"),
        pytest.param("a" + " " * 200_000, "limit", id="long"),
        pytest.param("-" * 20_000 + "a", "limit", id="signs"),
        pytest.param("(" * 500 + "a" + ")" * 500, "limit", id="parentheses"),
        pytest.param("a" + "+a" * 50_000, "limit", id="terms"),
        pytest.param("a" + " % a" * 60, "limit", id="doubling"),
    ],
)
def test_refusals_name_the_key_and_the_cause(text, cause):
    with pytest.raises(InputError, match=f"pde.source: .*{cause}"):
        value(text)


@given(st.text("axi01e.,+-*/^%()[]<=! \n#'\\\0é") | st.text())
def test_any_text_is_a_formula_or_an_input_error(text):
    try:
        assert parse_expression(text, SCOPE, "key").variables <= {0, 1, 2}
    except InputError as error:
        assert error.key == "key" and "\n" not in str(error)
