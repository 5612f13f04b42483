"""Case files as people write them, and their errors."""

import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpugfm as gfm
from gpugfm.cases.case import load_case, read_case
from gpugfm.cases.examples import examples
from gpugfm.io.describe import Description

SEEDED = settings(max_examples=150, deadline=None, derandomize=True, database=None)
DROP = examples()["drop"].read_text()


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
