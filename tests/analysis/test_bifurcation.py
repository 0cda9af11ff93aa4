"""Branches and their points, against closed forms and simulation."""

import json

import numpy as np
import pytest
from helpers import model, toml

import jaxdelay as jd
from jaxdelay.cli import run


def mackey_glass(unit=1.0, day=1.0):
    y = "x(t - tau)"
    drift = f"(0.2*{y}/(1 + ({y}/{unit})^10) - 0.1*x)/{day}*dt"
    return model({"x": 0.9 * unit}, {"tau": 2}, top="nonnegative = true", dx=drift)


def treated():
    drift = "(beta*I*(1 - I) - 0.1*I - c*I/(1 + 10*I))*dt"
    return model({"I": 0.1}, {"beta": 0.5, "c": 0.5}, top='infected = ["I"]', dI=drift)


def kinds_and_values(result):
    return [p["kind"] for p in result["points"]], [p["value"] for p in result["points"]]


@pytest.mark.parametrize(("unit", "day"), [(1, 1), (1e7, 1e-3)])
def test_the_hopf_point_of_mackey_and_glass_in_any_units(unit, day):
    result = jd.bifurcation(mackey_glass(unit, day), {"tau": (0, 10 * day)})
    (point,) = result["points"]
    assert (point["kind"], point["criticality"]) == ("hopf", "supercritical")
    assert point["value"] == pytest.approx(4.708196 * day, 1e-6)
    assert point["frequency"] == pytest.approx(0.387298 / day, 1e-5)
    assert point["state"]["x"] == pytest.approx(unit)
    branch = result["branches"][point["branch"]]
    stable = np.array(branch["value"])[branch["stable"]]
    assert (stable.min(), stable.max()) == (0, point["value"])


def test_a_backward_bifurcation_turns_at_a_fold():
    result = jd.bifurcation(treated(), {"beta": (0.05, 1)})
    fold, crossing = result["points"]
    assert kinds_and_values(result)[0] == ["fold", "transcritical"]
    assert (fold["value"], fold["state"]["I"]) == pytest.approx(
        (0.321393, 0.29443), 1e-5
    )
    assert (crossing["value"], crossing["criticality"]) == (
        pytest.approx(0.6),
        "backward",
    )
    free, endemic = result["branches"]
    assert free["disease_free"] and not endemic["disease_free"]
    beta, I = np.array(endemic["value"]), np.array(endemic["state"]["I"])
    np.testing.assert_allclose(beta * (1 - I), 0.1 + 0.5 / (1 + 10 * I), 1e-6)
    np.testing.assert_array_equal(endemic["stable"], fold["state"]["I"] <= I)


def test_stability_is_lost_and_regained_at_every_crossing():
    """z^2 + 0.1 z + 1 + 0.3 exp(-z tau) = 0 has two frequencies on the axis."""
    swing = model(
        {"x": 1, "v": 0}, {"tau": 1}, dx="v*dt", dv="(-0.1*v - x - 0.3*x(t - tau))*dt"
    )
    expected = []
    for w in np.sqrt(np.roots([1, 0.01 - 2, 1 - 0.09])):
        first = np.arctan2(0.1 * w, w**2 - 1) / w
        expected += list(np.arange(first, 20, 2 * np.pi / w))
    result = jd.bifurcation(swing, {"tau": (0, 20)})
    np.testing.assert_allclose(kinds_and_values(result)[1], sorted(expected), 1e-6)
    assert {point["criticality"] for point in result["points"]} == {"degenerate"}
    assert np.abs(np.diff(np.array(result["branches"][0]["stable"], int))).sum() >= 4


@pytest.mark.slow
def test_a_window_of_instability_far_narrower_than_a_step():
    growth = "(1e-6 - (m - 0.4321)^2)"
    spiral = model(
        {"x": 0.1, "y": 0},
        {"m": 0},
        dx=f"({growth}*x - y - x*(x^2 + y^2))*dt",
        dy=f"({growth}*y + x - y*(x^2 + y^2))*dt",
    )
    values = kinds_and_values(jd.bifurcation(spiral, {"m": (0, 1)}))[1]
    np.testing.assert_allclose(values, [0.4311, 0.4331], atol=2e-6)


@pytest.mark.parametrize("cubic", [0.0, 3.0])
@pytest.mark.slow
def test_criticality_is_borne_out_by_simulation(cubic):
    """Wright's equation, with a term that makes its Hopf point subcritical."""
    drift = f"(-a*x(t - 1)*(1 + x) - a*{cubic}*x(t - 1)^3/(1 + x(t - 1)^4))*dt"
    wright = model({"x": 0.3}, {"a": 1}, dx=drift)
    (point,) = [
        p
        for p in jd.bifurcation(wright, {"a": (1, 2)})["points"]
        if not p["state"]["x"]
    ]
    assert point["value"] == pytest.approx(np.pi / 2)
    options = {"t_end": 1200, "burn_in": 1100, "dt": 0.01, "scheme": "heun"}
    vary = {"a": np.pi / 2 + np.array([-0.02, 0.02])}
    below, above = jd.sweep(wright, vary, {"v": "var(x)"}, **options)["v"].values
    if cubic:
        assert point["criticality"] == "subcritical" and below > 0.01
    else:
        assert point["criticality"] == "supercritical" and below < 1e-6
        # The known square of the amplitude is 40 (a - pi/2)/(3 pi - 2).
        assert 2 * above == pytest.approx(40 * 0.02 / (3 * np.pi - 2), rel=0.05)


@pytest.mark.parametrize("order", ["SI", "IS"])
@pytest.mark.slow
def test_a_total_in_transit_and_a_distributed_delay(order):
    """Immunity lasts evenly from 9 to 11, and S + I + the immune is 1."""
    history = {"S": 0.89, "I": 0.01}
    sirs = model(
        {state: history[state] for state in order},
        {"beta": 2},
        top='infected = ["I"]',
        dS="(integral(I(t - s), s, 9, 11)/2 - beta*S*I)*dt",
        dI="(beta*S*I - I)*dt",
    )

    crossing, hopf, *_ = jd.bifurcation(sirs, {"beta": (0.5, 3)})["points"]
    assert (crossing["value"], crossing["criticality"]) == (pytest.approx(1), "forward")
    beta, z = hopf["value"], 1j * hopf["frequency"]
    force, waning = (beta - 1) / 11, (np.exp(-9 * z) - np.exp(-11 * z)) / (2 * z)
    assert abs(z * (z + force) + force * (1 - waning)) < 1e-7  # by linearising
    assert hopf["state"]["I"] == pytest.approx((1 - 1 / beta) / 11, 1e-6)


@pytest.mark.slow
def test_branches_close_fork_or_end_with_their_reason():
    def diagram(drift, low, high):
        return jd.bifurcation(
            model({"x": 1}, {"p": 0}, dx=f"({drift})*dt"), {"p": (low, high)}
        )

    circle = diagram("1 - p^2 - (x - 3)^2", -2, 2)
    assert kinds_and_values(circle) == (["fold"] * 2, pytest.approx([-1, 1]))
    assert [each["ends"][0] for each in circle["branches"]] == ["it closes on itself"]
    (fork,) = diagram("p*x - x^3", -1, 1)["points"]
    assert fork["criticality"] == "pitchfork" and abs(fork["value"]) < 1e-6
    assert "without bound" in diagram("1 - p*x", -0.3, 1)["notes"][0]


@pytest.mark.slow
def test_curves_in_two_parameters():
    line = model({"x": 1}, {"b": 1, "tau": 1}, dx="(1 - 0.5*x - b*x(t - tau))*dt")
    (curve,) = jd.bifurcation(line, {"tau": (0.1, 3), "b": (0.2, 2)})["curves"]
    tau, b = (np.array(curve["values"][name]) for name in ("tau", "b"))
    np.testing.assert_allclose(tau, np.arccos(-0.5 / b) / np.sqrt(b**2 - 0.25), 1e-6)
    assert (tau.max(), b.max()) == (3, 2)

    result = jd.bifurcation(treated(), {"beta": (0.05, 1), "c": (0.1, 0.8)})
    curves = {each["kind"]: each["values"] for each in result["curves"]}
    assert len(result["curves"]) == 2
    beta, c = (np.array(curves["fold"][name]) for name in ("beta", "c"))
    np.testing.assert_allclose((11 * beta - 1) ** 2, 40 * beta * c, 1e-6)
    beta, c = (np.array(curves["transcritical"][name]) for name in ("beta", "c"))
    np.testing.assert_allclose(beta, 0.1 + c, 1e-6)

    vary = {"c": np.linspace(0.1, 0.8, 5), "beta": np.linspace(0.05, 1, 5)}
    grid = jd.sweep(treated(), vary, "final(I)", t_end=10, dt=0.1)
    lines = jd.plots.bifurcation(result, over=grid).axes[0].lines
    assert {"F: fold", "T: transcritical"} <= {line.get_label() for line in lines}


def test_the_command_saves_and_draws_the_oscillation_and_the_band(capsys, tmp_path):
    drift = "N*(1 - N(t - tau))*dt + 0.02*N*dW"
    (tmp_path / "m.toml").write_text(toml({"N": 0.5}, {"tau": 1}, dN=drift))
    command = ["bifurcation", "m.toml", "--vary", "tau=0.5:2"]
    assert run([*command, "--json", "--out", "d.json"]) == 0
    (point,) = json.loads(capsys.readouterr().out)["points"]
    assert point["value"] == pytest.approx(np.pi / 2)
    assert run(command) == 0 and "supercritical" in capsys.readouterr().out
    (ax,) = jd.plots.bifurcation(jd.load_result("d.json")).axes
    low, high = (each for each in ax.lines if "oscillation" in each.get_label())
    swinging = low.get_xdata()[np.isfinite(low.get_ydata())]
    assert 1.55 < swinging.min() < 1.62 and swinging.max() == 2
    assert high.get_ydata()[-1] == pytest.approx(
        2.9, abs=0.05
    )  # as SciPy's solver gives, by steps
    assert len(ax.collections) == 1
    assert {"-", "--"} <= {line.get_linestyle() for line in ax.lines}


@pytest.mark.parametrize(
    ("drift", "vary", "message"),
    [
        ("p*sin(t) - x", {"p": (0, 1)}, "no equilibria to follow.*invasion_rate"),
        ("p", {"p": (1, 2)}, "no isolated equilibrium"),
        ("-x(t - p)", {"p": (-1, 2)}, "is negative"),
        ("p - x", {"p": (2, 1)}, "from low to high"),
        ("p - x", {"q": (0, 1)}, "unknown parameter"),
        ("p - x", {}, "one parameter or two"),
    ],
)
def test_what_cannot_be_followed_is_refused(drift, vary, message):
    with pytest.raises(jd.JaxdelayError, match=message):
        jd.bifurcation(model({"x": 1}, {"p": 1}, dx=f"({drift})*dt"), vary)


def test_a_state_that_leaves_zero_only_at_second_order():
    lorenz = model(
        {"x": 1, "y": 1, "z": 1},
        {"r": 28},
        dx="10*(y - x)*dt",
        dy="(x*(r - z) - y)*dt",
        dz="(x*y - 8/3*z)*dt",
    )
    result = jd.bifurcation(lorenz, {"r": (0, 30)})
    told = [point["criticality"] for point in result["points"]]
    assert told == ["pitchfork", "subcritical", "subcritical"]
    assert kinds_and_values(result)[1] == pytest.approx([1, 470 / 19, 470 / 19])
    assert len(result["branches"]) == 3


@pytest.mark.slow
def test_a_root_that_only_fades_is_no_crossing():
    brusselator = model(
        {"x": 1, "y": 1}, {"a": 1}, dx="(a - 4*x + x^2*y)*dt", dy="(3*x - x^2*y)*dt"
    )
    result = jd.bifurcation(brusselator, {"a": (1e-6, 3, "log")})
    assert kinds_and_values(result) == (["hopf"], [pytest.approx(2**0.5)])


@pytest.mark.slow
def test_an_extinct_population_does_not_oscillate():
    drift = "(8*N(t - tau)*exp(-N(t - tau)) - 0.175*N)*dt"
    flies = model({"N": 1}, {"tau": 15}, top="nonnegative = true", dN=drift)
    slope = 0.175 * (np.log(8 / 0.175) - 1)
    frequency = (slope**2 - 0.175**2) ** 0.5
    delays = (np.arccos(-0.175 / slope) + np.array([0, 2 * np.pi])) / frequency
    result = jd.bifurcation(flies, {"tau": (0, 20)})
    assert kinds_and_values(result) == (["hopf"] * 2, pytest.approx(delays))


@pytest.mark.slow
def test_two_strains_change_places_across_a_family():
    strains = model(
        {"I": 0.1, "J": 0.1},
        {"b": 2},
        top="nonnegative = true",
        dI="(b*(1 - I - J) - 1)*I*dt",
        dJ="(3*(1 - I - J) - 1)*J*dt",
    )
    result = jd.bifurcation(strains, {"b": (2, 5)})
    assert kinds_and_values(result)[1] == pytest.approx([3, 3])
    assert {point["criticality"] for point in result["points"]} == {"degenerate"}
    assert len(result["branches"]) == 3
