"""Formulas mean what they would on paper, and bad ones end in InputError, never anything else."""

import math

import numpy as np
import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st

from fem_ks import InputError
from fem_ks.core.formula import parse_formula

X, Y, Z, R = 2.0, -3.0, 6.0, 7.0
POINT = np.array([[X], [Y], [Z]])
FUZZ = settings(max_examples=300, deadline=None, database=None)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("(x^2-1)^2", 9),
        ("x**3 - r", 1),
        ("-x^2", -4),
        ("2^3^2", 512),
        ("2^-x", 0.25),
        ("8/4/2", 1),
        ("1 - 2 - 3", -4),
        ("2e-3 * x + .5 + 1.E1", 10.504),
        ("0.5x^2 + 2pi", 2 + 2 * math.pi),
        ("2exp(x)", 2 * math.exp(2)),
        ("(x-1)(x+1)", 3),
        ("x² − Y·π", 4 + 3 * math.pi),
        ("abs(y) + ||y| - 5|", 5),
        ("step(x) + 10*heaviside(y)", 1),
        ("10 * (1 < x <= 2) + (y > 0)", 10),
        ("where(x > 0, 1, sqrt(-x))", 1),
        ("max(x, y, z) * min(x, y)", -18),
        ("erf(x) + sech(y) + ln(e)", math.erf(2) + 1 / math.cosh(3) + 1),
        ("9^9^9^9", math.inf),
        ("+".join(["x"] * 5000), 10_000),
    ],
    ids=lambda value: str(value)[:30],
)
def test_value(text, expected):
    assert parse_formula(text)(POINT) == pytest.approx([expected])


@pytest.mark.parametrize(
    "text", ["sqrt(y)", "sqrt(y) > 0", "step(log(y))", "max(0, 0/0)", "where(0/0, 1, 2)"]
)
def test_nothing_hides_a_nan(text):
    assert np.isnan(parse_formula(text)(POINT)).all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "at the start"),
        ("x^", "after '\\^', but found nothing"),
        ("(x", "'\\)'"),
        ("x y", "an operator"),
        ("1/2x", "divides or multiplies"),
        ("sin x", "'\\('"),
        ("exp(x, y)", "takes 1"),
        ("max(x)", "takes 2"),
        ("omega*x", "'omega' is unknown"),
        ("__import__('os').getcwd()", "'__import__' is unknown"),
        ("x.real", "an operator"),
        ("(" * 1000 + "x" + ")" * 1000, "nested"),
        ("-" * 1000 + "x", "nested"),
        ("0<(" * 30 + "x" + ")<1" * 30, "too long"),
    ],
    ids=lambda value: value[:30],
)
def test_refusal(text, message):
    with pytest.raises(InputError, match=message):
        parse_formula(text)


WORDS = [*"xyzre+-*/^()|,<>. 0129", "**", "pi", "1e999", "abs(", "max(", "erf(", "where(", "floor("]


@seed(1)
@FUZZ
@given(st.text(max_size=30) | st.lists(st.sampled_from(WORDS), max_size=12).map("".join))
@pytest.mark.filterwarnings("error")
def test_any_text_evaluates_or_is_refused(text):
    try:
        formula = parse_formula(text)
    except InputError as error:
        assert "cannot parse" in str(error)
    else:
        assert formula(np.hstack([POINT, 0 * POINT])).shape == (2,)
        assert formula.evaluate_switches(POINT).shape[1] == 1


def combine(operands):
    """Make (text, value) pairs, with the value computed independently of the parser."""
    operators = {"+": np.add, "-": np.subtract, "*": np.multiply}
    binary = st.builds(
        lambda a, sign, b: (f"({a[0]} {sign} {b[0]})", operators[sign](a[1], b[1])),
        operands,
        st.sampled_from(sorted(operators)),
        operands,
    )
    return (
        binary
        | operands.map(lambda a: (f"-{a[0]}", -a[1]))
        | operands.map(lambda a: (f"cos({a[0]})^2", math.cos(a[1]) ** 2))
    )


LEAVES = st.sampled_from([("x", X), ("y", Y), ("r", R)]) | st.floats(0, 9).map(
    lambda v: (repr(v), v)
)


@seed(2)
@FUZZ
@given(st.recursive(LEAVES, combine, max_leaves=8))
def test_random_formulas_have_the_right_value(case):
    text, value = case
    assert parse_formula(text)(POINT)[0] == pytest.approx(value, abs=1e-6)
