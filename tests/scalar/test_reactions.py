"""Species that differ, reactions, and properties that depend on u."""

import manufactured
import numpy as np
import pytest
from scipy import integrate, optimize

import gpugfm as gfm
from gpugfm.cases.case import read_case
from gpugfm.cases.examples import examples
from gpugfm.model import derivatives
from gpugfm.model.parser import parse

SQUARE, STRIP, CLOSED = gfm.Grid((0, 0), (1, 1), 32), gfm.Grid((0, 0), (1, 0.1), (64, 4)), gfm.Neumann()
BALL = "hypot(x - 0.47, y - 0.52) - 0.27"


def uniform(grid=SQUARE, walls=CLOSED, **phase):
    return gfm.Problem(grid, 1, gfm.Phase(**phase), gfm.Phase(**phase), walls=walls)


@pytest.mark.parametrize("name", [*derivatives._RULES, "where"])
def test_each_operation_has_its_derivative(name):
    texts = {"neg": "-x", "where": "where(x < 1, x^3, 0)", "acosh": "acosh(2 + x)"}
    two = f"{name}(x, 1 - x^2)" if name.isalnum() else f"x {name} (1 - x^2)"
    formula = parse("f", texts.get(name) or (two if ";" in derivatives._RULES[name] else f"{name}(x / 2)"), "x")
    x = np.array([0.3, 0.8])
    ahead, behind = (formula.evaluate({"x": x + nudge})[0] for nudge in (1e-6, -1e-6))
    slope = derivatives.differentiate(formula, "x").evaluate({"x": x})[0]
    np.testing.assert_allclose(slope + 0 * x, (ahead - behind) / 2e-6, rtol=1e-7)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "all")) for name in manufactured.NONLINEAR]
)
def test_second_order_with_a_moving_interface(name):
    assert (
        manufactured.order(
            manufactured.nonlinear_text(name, manufactured.revolved_text),
            (24, 48, 96, 192) if name != "all" else (24, 48),
        )
        > 1.8
    )


@pytest.mark.parametrize("thiele", [1, 10])
def test_a_pellets_effectiveness(thiele):
    case = read_case(examples()["pellet"].read_text().replace("thiele = 10", f"thiele = {thiele}"))
    result, known = gfm.solve_steady(case.problem), 3 * (thiele / np.tanh(thiele) - 1) / thiele**2
    assert result.amount() / result.volume("inside") == pytest.approx(known, rel=1e-3)
    assert result.interface_flux() == pytest.approx(known * thiele**2 * 2 / 3 * np.pi, rel=5e-3)


def test_a_radiating_body_whose_conductivity_varies():
    assert manufactured.run("radiating-body", 24)[1]["error_u"] < 0.05  # of 1,000 K


@pytest.mark.parametrize("source", ["-9 * u", lambda u: -9 * u])
def test_enhancement_in_a_film(source):
    result = gfm.solve_steady(uniform(STRIP, {"x_low": gfm.Dirichlet(1), "y": CLOSED}, source=source))
    assert result.wall_flux("x_low") / 0.1 == pytest.approx(3 / np.tanh(3), rel=1e-3)


@pytest.mark.parametrize("second", [0.4, 1])
def test_a_reaction_far_faster_than_the_step_leaves_the_excess(second):
    problem = uniform(initial=(1, second, 0), source=("-1e4 * u0 * u1", "-1e4 * u0 * u1", "1e4 * u0 * u1"))
    simulation = gfm.Simulation(problem, dt=0.1)
    for _ in range(6):
        simulation.step()
        a, b, c = u = simulation.result().u
        assert u.min() >= 0
        np.testing.assert_allclose([a - b - (1 - second), b + c - second], 0, atol=1e-6)
    assert b.max() < (1e-9 if second < 1 else 1e-3)


def test_reactants_that_meet_at_a_front_keep_their_difference():
    """With like diffusivities, the difference obeys the equation with no reaction."""
    reacting = uniform(STRIP, mu=0.05, initial=("x < 0.4", "2 * (x >= 0.4)"), source="-1e5 * u0 * u1")
    a, b = gfm.solve(reacting, 0.2, dt=0.01).u
    alone = gfm.solve(uniform(STRIP, mu=0.05, initial="(x < 0.4) - 2 * (x >= 0.4)"), 0.2, dt=0.01).u
    assert min(a.min(), b.min()) >= 0 and np.minimum(a, b).max() < 0.03
    np.testing.assert_allclose(a - b, alone, atol=2e-4)


def test_a_fast_equilibrium_diffuses_as_one_species():
    wave = "1 + cos(pi * x)"
    problem = uniform(mu=(0.3, 0.1), initial=(wave, 0), source=("1e6 * (u1 - u0)", "1e6 * (u0 - u1)"))
    result, x = gfm.solve(problem, 0.5, dt=0.025), SQUARE.coordinates()[0]
    expected = (1 + np.cos(np.pi * x) * np.exp(-0.2 * np.pi**2 * 0.5)) / 2
    assert abs(result.u - expected).max() < 1e-3 and max(result.iterations) < 60


def test_species_together_are_each_as_alone():
    """Four of the five share the fits of their ghost values. All start with a jump, so their pieces are the same."""

    def solve(pick):
        inside = gfm.Phase(
            pick((1, 3, 1, 2, 1)), pick((0.1, 2, 1, 0.5, 0.2)), pick((1, "x", "y", 3, 2)), decay=pick((0, 1, 0, 2, 0))
        )
        law = gfm.Jump(partition=pick((2, 0.5, 1, 3, 1)), resistance=pick((0, 0.2, 0, 0, 1)))
        problem = gfm.Problem(
            SQUARE,
            BALL,
            inside,
            gfm.Phase(mu=pick((0.3, 0.05, 1, 1, 2))),
            (0.5, 0.2),
            law,
            gfm.Robin(1, pick((0, 1, 0, 2, 0))),
        )
        return gfm.solve(problem, 0.06, dt=0.02, solver=gfm.Gmres(1e-12))

    together = solve(lambda values: values)
    for k in range(5):
        alone = solve(lambda values, k=k: values[k])
        np.testing.assert_allclose(together.u[k], alone.u, atol=1e-10)
        for measure in (gfm.Result.amount, gfm.Result.interface_flux, lambda result: result.wall_flux("all")):
            assert measure(together)[k] == pytest.approx(measure(alone), rel=1e-8)


@pytest.mark.parametrize("rate", [2, 1e6])
@pytest.mark.parametrize("shape", ["x - 0.41", "voxels"])
def test_a_reaction_on_the_interface(rate, shape):
    """The outside's u there is s, and (1 - s) / 0.59 = rate s^2 + 3 (2 s) / 0.41."""
    grid, place = gfm.Grid((0, 0), (1, 0.1), (40, 4)), 0.41
    if shape == "voxels":
        shape, place = gfm.Image(np.repeat(np.arange(80)[:, None] < 33, 8, axis=1) * 1.0, 0.5, smooth=False), 33 / 80
    law, walls = gfm.Jump(flux=f"{rate} * u^2", partition=2), {"x_high": gfm.Dirichlet(1), "y": CLOSED}
    result = gfm.solve_steady(gfm.Problem(grid, shape, gfm.Phase(mu=3), gfm.Phase(), None, law, walls))
    s = optimize.brentq(lambda s: (1 - s) / (1 - place) - rate * s * s - 6 * s / place, 0, 1)
    assert result.wall_flux("x_high") / 0.1 == pytest.approx((1 - s) / (1 - place), rel=1e-5)
    assert result.wall_flux("x_low") / 0.1 == pytest.approx(-6 * s / place, rel=1e-4)


def test_a_dead_core_forms_at_half_order():
    """u'' = k sqrt(u) has u = (1 - x / L)^4 up to L = sqrt(12 / k)."""
    result = gfm.solve_steady(uniform(STRIP, {"all": CLOSED, "x_low": gfm.Dirichlet(1)}, source="-48 * sqrt(u)"))
    assert abs(result.u - np.maximum(1 - 2 * STRIP.coordinates()[0], 0) ** 4).max() < 1e-3


@pytest.mark.parametrize("conserve", [False, True])
def test_a_peak_in_rho_holds_its_latent_heat(conserve):
    problem = uniform(STRIP, rho="1 + 20 * exp(-((u - 0.5) / 0.03)^2)", initial="x < 0.3")
    before, after = (gfm.solve(problem, until, dt=0.05, conserve=conserve) for until in (0, 1))
    heat = np.vectorize(
        lambda u: u + integrate.quad(lambda s: 20 * np.exp(-(((s - 0.5) / 0.03) ** 2)), 0, u, points=[min(u, 0.5)])[0]
    )
    totals = [np.trapezoid(heat(result.u[:, 0]), dx=1 / 64) * 0.1 for result in (before, after)]
    assert totals[1] == pytest.approx(totals[0], rel=1e-3) and after.amount() == pytest.approx(totals[0], rel=1e-3)


def test_a_mu_that_turns_negative_is_named_and_the_state_is_whole():
    simulation = gfm.Simulation(uniform(STRIP, mu="1 - u", source="4 * x"), dt=0.1)
    with pytest.raises(gfm.InputError, match=r"outside\.mu: must be positive.* at \(1, .*t = "):
        for _ in range(20):
            before = simulation.result()
            simulation.step()
    assert simulation.time == before.time > 0 and np.array_equal(simulation.result().u, before.u)


def test_a_reaction_with_no_steady_state_is_named():
    with pytest.raises(gfm.SolverError, match=r"iteration for inside\.source"):
        gfm.solve_steady(uniform(STRIP, {"y": CLOSED}, source="5 * exp(u)"))


def test_a_resumed_run_is_the_same_to_the_bit(tmp_path):
    case = manufactured.load(manufactured.nonlinear_text("all", manufactured.revolved_text), 24)
    first = gfm.Simulation(case.problem, dt=0.03, conserve=True)
    first.run(0.06)
    first.save(tmp_path / "run.h5")
    assert np.array_equal(gfm.Simulation.load(tmp_path / "run.h5").run(0.12).u, first.run(0.12).u)


@pytest.mark.parametrize(
    ("phase", "message"),
    [
        ({"mu": (1, 2), "initial": (1, 2, 3)}, "has 3 components, but inside.mu has 2"),
        ({"mu": (1, -2)}, r"inside.mu\[1\]: must be positive"),
        ({"source": ("-u", 0)}, "'u' cannot be used here"),
        ({"source": ("-u2", 0)}, "'u2' cannot be used here"),
        ({"decay": "u"}, "cannot be used here"),
    ],
)
def test_bad_input_is_named(phase, message):
    with pytest.raises(gfm.InputError, match=message):
        uniform(**phase)
