"""Tables of spheres."""

import math

import pytest

import gpugfm as gfm
from gpugfm.cases.case import load_case
from gpugfm.cases.spheres import read_spheres


@pytest.mark.parametrize(
    "text",
    [
        "0.25,0.5,0.1\n0.75,0.5,0.2\n",
        "My spheres\n\nRadius;X;Y;name\r\n0.1;0.25;0.5;a\r\n\r\n0.2;0.75;0.5;b\r\n;;;\r\n",
        '# x y r\n"0.25"  0.5 1e-1\n.75\t0.5 0.2',
    ],
)
def test_a_case_finds_its_table_of_spheres(text, tmp_path):
    (tmp_path / "balls.csv").write_text(text, encoding="utf-16")
    (tmp_path / "case.toml").write_text(
        'level_set = { spheres = "balls.csv" }\ngrid = { lower = [0, 0], upper = [1, 1], cells = 64 }'
    )
    assert gfm.solve_steady(load_case(tmp_path / "case.toml").problem).volume("inside") == pytest.approx(
        0.05 * math.pi, rel=1e-3
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,5;0,5;0,1", "point: 0.5"),
        ("1,2,3\n1,2", "line 2"),
        ("x,y,d\n1,2,3", "radius"),
        ("1 2 -3", "positive"),
        ("#DIV/0!,2,3\n1,2,3", "line 1.*not a number"),
    ],
)
def test_a_bad_table_names_its_line(text, message, tmp_path):
    (tmp_path / "balls.csv").write_text(text)
    with pytest.raises(gfm.InputError, match=message):
        read_spheres(tmp_path / "balls.csv", 2)
