"""Manufactured problems that are unlike the paper's, as case files, and ways to run them."""

import re

import numpy as np

import gpugfm as gfm
from gpugfm.cases.case import load_case, read_case

AT_WALL = {"centre": (0.1, -0.8, 0), "flow": (0.5, 0, 0)}
ROBIN = "all = { robin = { coefficient = '2 + x' } }"
MANUFACTURED = {
    "plain": {},
    "parabolic": {"top": "# no flow, so the interface is prescribed"},
    "high Peclet number": {"inside": "mu = 1e-4", "outside": "mu = 3e-5"},
    "varying coefficients": {
        "inside": "rho = '2 + x * t'\nmu = '3 + sin(x + y + t)'\ndecay = 2",
        "outside": "mu = '1 + 0.3 * x * y'\ndecay = '1 + x^2'",
    },
    "value jump": {"continuous": False},
    "partition": {"continuous": False, "interface": "partition = 3"},
    "varying partition": {"continuous": False, "interface": "partition = '2 + sin(x) + nx / 2'"},
    "resistance": {"continuous": False, "interface": "resistance = 0.3"},
    "every law": {"continuous": False, "interface": "resistance = 30\npartition = 0.2"},
    "Neumann": {"walls": "all = 'neumann'"},
    "Robin": {"walls": ROBIN},
    "across Dirichlet": AT_WALL,
    "across Neumann": AT_WALL | {"walls": "all = 'neumann'"},
    "across Robin with resistance": AT_WALL | {"walls": ROBIN, "continuous": False, "interface": "resistance = 0.3"},
}


def case_text(
    dimension=2,
    centre=(0.13, -0.21, 0.07),
    flow=(0.5, 0.3, -0.2),
    inside="rho = 2\nmu = 3",
    outside="rho = 1\nmu = 0.5",
    interface="",
    walls="",
    run="until = 0.4\ndt = '0.5 * h'",
    top="",
    continuous=True,
):
    """An off-centre ellipsoid on unequal spacing, whose level set is no distance and whose u changes as it moves."""
    three = dimension == 3
    velocity = f"velocity = {list(flow[:dimension])}" if flow else ""
    flow = flow or (0, 0, 0)
    return f"""
{top or velocity}
[parameters]
a = "x - {centre[0]} - {flow[0]} * t"
b = "y - {centre[1]} - {flow[1]} * t"
c = "{f"z - {centre[2]} - {flow[2]} * t" if three else 0}"
shape = "a^2 / 0.45 + b^2 / 0.3 + c^2 / 0.4 + 0.5 * a * b - 1"
base = "sin(1.3 * x + t) * cos(0.9 * y - 0.5 * t) + 0.4 * c"
[grid]
lower = {[-1.2, -1.0, -1.1][:dimension]}
upper = {[1.4, 1.1, 1.0][:dimension]}
cells = 16
[inside]
{inside}
[outside]
{outside}
[interface]
{interface}
{"value = 0" if continuous else ""}
[walls]
{walls}
[run]
{run}
[exact]
level_set = "shape"
inside = "base + {"0.3 * shape * cos(a + 2 * t)" if continuous else "exp(0.5 * a) * cos(b + t)"}"
outside = "base"
"""


SURFACES = {"dirichlet": "'exact'", "neumann": "'exact'", "robin": "{ coefficient = '2 + x' }"}


def one_sided_text(solved, surface, motion, dimension=2):
    """The same shape, with one side solved. `motion` is "steady", "resting", "moving" or "prescribed"."""
    changes = {
        "steady": {"flow": None, "run": "steady = true"},
        "resting": {"flow": None},
        "moving": {},
        "prescribed": {"top": "# no flow"},
    }
    phases = {"inside": "", "outside": ""} | {solved: "rho = 2\nmu = 0.7\ndecay = 1"}
    text = case_text(
        dimension, **phases, interface=f"{surface} = {SURFACES[surface]}", continuous=False, **changes[motion]
    )
    void = "outside" if solved == "inside" else "inside"
    return f"{void} = 'none'\n" + text.replace(f"[{void}]", "")


def load(case, cells):
    return read_case(case, cells=cells) if "\n" in case else load_case(case, cells)


def run(case, cells, **options):
    """The result and its errors, for an example's name or a case file's text."""
    case = load(case, cells) if isinstance(case, str) else case
    options = case.options | {"backend": "cpu"} | options
    result = (
        gfm.solve_steady(case.problem, **options) if case.steady else gfm.solve(case.problem, case.until, **options)
    )
    return result, case.exact.errors(result)


def order(case, cells=(24, 48), key="error_u", **options):
    errors = [run(case, n, **options)[1][key] for n in cells]
    return -np.polyfit(np.log(cells), np.log(errors), 1)[0]


def revolved_text(centre=(0, -0.21), **changes):
    """The same about the y axis, with every field made even in x."""
    text = case_text(centre=(0, centre[1], 0), **changes | {"flow": changes.get("flow", (0, 0.3, 0)) and (0, 0.3, 0)})
    for plain, even in {
        "lower = [-1.2,": "axisymmetric = true\nlower = [0,",
        "0.5 * a * b": "0.5 * a^2 * b",
        "1.3 * x + t": "1.3 * x^2 + t",
        "cos(a + 2": "cos(a^2 + 2",
        "exp(0.5 * a)": "exp(0.5 * a^2)",
        "x + y": "x^2 + y",
        "x * y": "x^2 * y",
        "x * t": "x^2 * t",
        "sin(x) + nx": "cos(x) + ny",
    }.items():
        text = text.replace(plain, even)
    return text


def nonlinear_text(name, make=case_text, **changes):
    parts = NONLINEAR[name] | changes
    text = make(**parts) + "manufactured = true\n"
    if "[" in parts["inside"]:  # two species
        text = re.sub(r'\ninside = "(base.*)"', r'\ninside = ["1.5 + \1", "1 + 0.5 * cos(a^2 + b - t)"]', text)
        text = text.replace('outside = "base"', 'outside = ["1.5 + base", "2 + sin(y + x^2 + t)"]')
    return text


NONLINEAR = {
    "species": {
        "inside": "rho = [2, 1]\nmu = [3, 0.2]\ndecay = [0, 2]",
        "outside": "mu = [0.5, 1]",
        "interface": "partition = [1, 3]\nresistance = [0, 0.3]",
        "continuous": False,
    },
    "source": {"inside": "mu = 3\nsource = '-5 * u^3'", "outside": "source = 'u - exp(u)'"},
    "interface flux": {"inside": "mu = 3", "interface": "flux = '5 * u + u^3'\npartition = 2", "continuous": False},
    "flux at a resistance": {
        "inside": "mu = 3",
        "interface": "flux = '5 * u + u^3'\nresistance = 0.3",
        "continuous": False,
    },
    "radiation": {"inside": "mu = 3", "walls": "all = { neumann = '-(u + 2)^4' }"},
    "mu": {"inside": "mu = '2 + sin(u)'", "outside": "mu = 'exp(u) / 2'"},
    "rho": {"inside": "rho = '2 + sin(2 * u)'", "outside": "rho = '1 + u^2'\ndecay = 1"},
    "all": {
        "inside": "rho = ['2 + sin(u0)', 1]\nmu = ['1 + u0 * u1 / 4', 0.2]\nsource = ['-9 * u0 * u1', '-3 * u0 * u1']",
        "outside": "mu = [0.5, '1 + u1 / 3']\nsource = ['u1 - u0', 'u0 - u1']",
        "interface": "partition = [1, 3]\nflux = ['u0^2', '2 * u1 - u0']",
        "walls": "y = { neumann = ['-u0^4', 'u0 - u1'] }",
        "continuous": False,
    },
}
