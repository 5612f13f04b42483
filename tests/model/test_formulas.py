"""Formulas."""

import math
import time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scenarios import block_on

import gpugfm as gfm
from gpugfm.backends.sampler import Sampler
from gpugfm.model.formula import stack
from gpugfm.model.parser import FUNCTIONS, parse

SEEDED = settings(max_examples=150, deadline=None, derandomize=True, database=None)
GRID = gfm.Grid((0, 0), (1, 1), 4)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x^2", -9),
        ("2^x^2", 512),
        ("\u22122 * π", -2 * math.pi),
        ("x²", 9),
        ("1 < x <= 3", 1),
        ("where(x > 4, 1, 2)", 2),
        ("(x > 1) & (x < 2)", 0),
        ("min(5, x, 4)", 3),
        ("hypot(x, 4, 12)", 13),
        ("-7 % x", 2),
        ("x ** -1.5", 3**-1.5),
        ("1 if not x else 2", 2),
        ("SIN(X)", math.sin(3)),
        ("e1(x)", 0.013048381094197),
        (" + ".join(["x"] * 900), 2700),
    ],
    ids=lambda value: str(value)[:20],
)
def test_formulas_mean_what_they_say(text, value):
    assert parse("f", text, ["x"]).evaluate({"x": np.float64(3)})[0] == pytest.approx(value)


def test_every_function_compiles_to_what_numpy_gives():
    two = {"atan2", "pow", "min", "max", "hypot", "mod"}
    calls = [
        f"{name}({'x, y' if name in two else 'x > 0.5, x, y' if name == 'where' else 'x + y'})" for name in FUNCTIONS
    ]
    formula, points = (
        stack([parse("f", text, "xy") for text in calls]),
        np.random.default_rng(0).uniform(0, 6, (2, 200)),
    )
    compiled, arrays = (
        Sampler(block_on(name, GRID), GRID).formula_at(formula, points, 0.0) for name in ("cpu", "numpy")
    )
    np.testing.assert_allclose(compiled, arrays, rtol=1e-11)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').getcwd()",
        "x.real",
        "(lambda: 1)()",
        "[x][0]",
        "'a'",
        "x; 1",
        "sin(x=1)",
        "1j",
        "9**9**9**9",
        "1/0",
        "1e999",
        "",
        "x */ y",
        "(" * 300 + "x" + ")" * 300,
        "-" * 5000 + "x",
        "x+" * 20000 + "x",
        "9" * 5000,
        "x\0",
        "x # y",
        "sin(*x)",
        "q",
        "T",
    ],
    ids=lambda text: repr(text[:20]),
)
def test_anything_else_is_refused_at_once(text):
    began = time.process_time()
    with pytest.raises(gfm.InputError, match="the_key"):
        parse("the_key", text, ["x", "y", "t"])
    assert time.process_time() - began < 5


WORDS = [*"xy()+-*/^<>,.%&~ 019e", "**", "sin(", "where(", "min(", "pi", "1e308", " if ", " else ", "π", "'"]


@SEEDED
@given(st.one_of(st.lists(st.sampled_from(WORDS), max_size=12).map("".join), st.text(max_size=20)))
def test_any_formula_gives_a_value_or_an_input_error(text):
    try:
        formula = parse("f", text, ["x", "y"])
    except gfm.InputError:
        return
    assert np.isrealobj(formula.evaluate({"x": np.ones(2), "y": np.ones(2)})[0])
    assert "'" not in formula.code
