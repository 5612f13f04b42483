"""Formulas, case files and the Python API's checks."""

import math
import re
import time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpugfm as gfm
from gpugfm.backends import select
from gpugfm.backends.sampler import Sampler
from gpugfm.backends.split import make_block
from gpugfm.cases.case import load_case, read_case
from gpugfm.cases.examples import examples
from gpugfm.io.describe import Description
from gpugfm.model.formula import stack
from gpugfm.model.parser import FUNCTIONS, parse
from gpugfm.parallel import SERIAL

SEEDED = settings(max_examples=150, deadline=None, derandomize=True, database=None)
DROP = examples()["drop"].read_text()
GRID, PHASE = gfm.Grid((0, 0), (1, 1), 4), gfm.Phase()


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
        Sampler(make_block(select(name)[0], SERIAL, GRID, [False] * 2), GRID).formula_at(formula, points, 0.0)
        for name in ("cpu", "numpy")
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


VALUES = ["0", "-1", "2.5", "1e400", "nan", "true", '""', '"x"', '"u"', '"1/h"', "2020-01-01", "1,5", "9" * 400]
VALUES += ["[]", "[1]", "[1, 2]", "[[1], 2]", '["x", 1, 2]', "{}", "{a=1}", "{robin=1}", "{robin=[1, 2]}"]
VALUES += ['{mesh="a"}', "{array=1}", '"neumann"', "{periodic=true}"]
TEXTS = [DROP, examples()["nonlinear-translation"].read_text()]


@SEEDED
@given(
    st.sampled_from(TEXTS),
    st.lists(st.tuples(st.integers(0, 200), st.sampled_from([None, *VALUES])), min_size=1, max_size=3),
)
def test_any_case_file_gives_a_case_or_an_input_error(text, edits):
    lines = [line for line in text.splitlines() if line]
    for place, value in edits:
        key = lines[place % len(lines)].partition("=")[0].strip("[] ")
        lines[place % len(lines)] = "" if value is None else f"{key} = {value}"
    try:
        case = read_case("\n".join(lines))
    except gfm.InputError:
        return
    assert isinstance(case.problem, gfm.Problem)


@pytest.mark.parametrize(
    "data",
    [
        DROP.encode("utf-8-sig"),
        DROP.encode("utf-16"),
        DROP.encode("utf-16-be"),
        ("# 20 °C\n" + DROP).encode("cp1252"),
        DROP.replace("\n", "\r\n").encode(),
        DROP.upper().encode(),
        DROP.replace("160", '"160"').replace("= 0.01", '= " 0.01"').replace("[-2, -2]", '["\u22122", -2]').encode(),
    ],
    ids=["bom", "utf-16", "utf-16 without a mark", "code page", "crlf", "capitals", "quotes"],
)
def test_case_files_as_people_save_them(data, tmp_path):
    (tmp_path / "case.toml").write_bytes(data)
    case, clean = load_case(tmp_path / "case.toml"), load_case("drop")
    assert Description(case.problem).entries == Description(clean.problem).entries
    assert (case.options, case.until, case.every) == (clean.options, 1, 0.1)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("mu = 0.01", "mu = 0,01", "mu = 0.01"),
        ("mu = 0.01", 'mu = "0,01"', "'0.01'"),
        ("mu = 0.01", "mu = .01", "mu = 0.01"),
        ("initial", "inital", "inside.inital: unknown key. Did you mean 'initial'"),
        ("mu = 0.05", "mu = -1", "outside.mu: must be positive"),
        ("- radius", "- radios", "level_set.*Did you mean 'radius'"),
        ("dirichlet", "dirichelt", "walls.all.*'dirichlet'"),
        ("cells = 160", "", "grid.cells"),
        ("all = { dirichlet = 0 }", "x_low = { periodic = true }", "partner x_high"),
        ("[1, 1]", "[1, 1, 1]", "velocity: expected 2"),
        ("until = 1", "", "run.until"),
        ("cells = 160", "cells = 1000000", "GB of memory"),
        ("radius = 0.5", 'radius = "radius"', "circle"),
        ("mu = 0.01", 'mu = "x"', "inside.mu: must be positive"),
        ("initial = 1", 'initial = "log(x)"', "inside.initial: is not finite at"),
        ("mu = 0.01", '"\\u001b[2J" = 1', r"\\x1b"),
    ],
)
def test_a_bad_case_names_the_key_and_the_cause(old, new, message, command, tmp_path):
    (tmp_path / "case.toml").write_text(DROP.replace(old, new))
    status, output, error = command("run", "case.toml", "--json")
    assert (status, output) == (2, "") and "\x1b" not in error
    assert re.search(message, error), error


def test_all_errors_come_at_once():
    with pytest.raises(gfm.InputError, match=r"(?s)inside.mu.*outside.mu"):
        read_case(DROP.replace("mu = 0.0", 'mu = "q" # '))


@pytest.mark.parametrize(
    ("make", "key"),
    [
        (lambda: gfm.Grid((0,), (1,), 4), "grid.lower"),
        (lambda: gfm.Grid((0, 0), (1, 0), 4), "grid.upper"),
        (lambda: gfm.Grid((0, 0), (1, 1), 2.5), "grid.cells"),
        (lambda: gfm.Problem(GRID, "z", PHASE, PHASE), "level_set"),
        (lambda: gfm.Problem(GRID, np.zeros((4, 4)), PHASE, PHASE), r"level_set.*\(5, 5\)"),
        (lambda: gfm.Problem(GRID, np.full((5, 5), np.nan), PHASE, PHASE), "not finite"),
        (lambda: gfm.Problem(GRID, lambda r: r, PHASE, PHASE), "argument 'r'"),
        (lambda: gfm.Problem(GRID, "x", gfm.Phase(rho=0), PHASE), "inside.rho"),
        (lambda: gfm.Problem(GRID, "x", gfm.Phase(initial=(1, 2)), gfm.Phase(source=(1, 2, 3))), "outside.source"),
        (lambda: gfm.Problem(GRID, "x", gfm.Phase(initial=(1, 2)), PHASE, ("u", "u")), "velocity"),
        (lambda: gfm.Problem(GRID, "x", PHASE, PHASE, ("u1", 0)), "velocity"),
        (lambda: gfm.Problem(GRID, "x", PHASE, PHASE, interface=gfm.Jump(resistance=-1)), "interface.resistance"),
        (lambda: gfm.Problem(GRID, "x", PHASE, PHASE, walls={"z": gfm.Neumann()}), "walls"),
        (lambda: gfm.Gmres(preconditioner="amg"), "preconditioner"),
        (lambda: gfm.solve(gfm.Problem(GRID, "x", PHASE, PHASE), -1), "until"),
        (lambda: gfm.solve(gfm.Problem(GRID, "x", PHASE, PHASE), 1, dt=0), "dt"),
        (lambda: gfm.solve(gfm.Problem(GRID, "x", PHASE, PHASE), 1, backend="gpu"), "backend"),
        (lambda: gfm.solve(gfm.Problem(GRID, lambda x: x[0], PHASE, PHASE), 1), "level_set.*shape"),
        (lambda: gfm.solve_steady(gfm.Problem(GRID, "x", PHASE, PHASE, (1, 0))), "velocity"),
        (lambda: gfm.solve_steady(gfm.Problem(GRID, "x", PHASE, PHASE)).at((2, 0)), "outside the box"),
    ],
)
def test_bad_arguments_are_named(make, key):
    with pytest.raises(gfm.InputError, match=key):
        make()


def test_a_problem_does_not_change():
    level_set = np.ones((5, 5))
    problem = gfm.Problem(GRID, level_set, PHASE, PHASE)
    level_set[...] = -1
    assert gfm.solve_steady(problem).volume("outside") == 1
    with pytest.raises(AttributeError):
        problem.start = 1
