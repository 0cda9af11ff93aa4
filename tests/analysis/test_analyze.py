import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_within, model, one_path
from scipy.optimize import brentq
from scipy.special import lambertw

import jaxdelay as jd
from jaxdelay.core.zeros import vanishes
from jaxdelay.language.public import definition_of
from jaxdelay.steady.equilibria import find_equilibria
from jaxdelay.steady.stability import stability
from jaxdelay.steady.system import System

SCALAR = model({"x": 1}, {"a": 0, "b": -1, "tau": 1}, dx="(a*x + b*x(t - tau))*dt")


def states(report):
    return [list(one["state"].values()) for one in report["equilibria"]]


def equilibria(model, **params):
    system = System.of(definition_of(model).equations, {**model.parameters, **params})
    return find_equilibria(system, model.infected)


def rightmost_roots(model, at):
    system = System.of(definition_of(model).equations, model.parameters)
    return stability(system, at, system.mask(model.infected)).roots


def assert_rate(report, expected):
    rate = report["invasion_rate"]
    assert (
        rate["bias"] < 0.005
        and abs(rate["value"] - expected) < 4 * rate["se"] + rate["bias"]
    )


@pytest.mark.parametrize(
    ("a", "b", "tau"),
    [
        (0, -1, 1),
        (-1, -2, 3),
        (0.5, 0.3, 2),
        (-3, 1, 0.1),
        (0, -0.2, 1),
        (-1, -1.5, 30),
    ],
)
def test_roots_match_lambert_w(a, b, tau):
    (only,) = jd.analyze(SCALAR, params={"a": a, "b": b, "tau": tau})["equilibria"]
    root = a + lambertw(b * tau * np.exp(-a * tau)) / tau
    assert only["rightmost_root"] == pytest.approx(
        [root.real, abs(root.imag)], abs=1e-6
    )
    assert only["stable"] == (root.real < 0) and only["state"] == {"x": 0}


def test_roots_with_a_kernel():
    report = jd.analyze(
        model({"x": 1}, dx="(integral(exp(-s)*x(t - s), s, 0, 2) - 2*x)*dt")
    )
    root = brentq(lambda z: z + 2 - (1 - np.exp(-2 * (z + 1))) / (z + 1), -0.9, 1)
    assert report["equilibria"][0]["rightmost_root"] == pytest.approx(
        [root, 0], abs=1e-6
    )
    assert report["invasion_rate"] is None and report["verdict"] is None


@pytest.mark.parametrize(
    ("lam", "rate", "verdict"),
    [
        (0, 0.029819, "persists"),
        (0.1, 0.011261, "persists"),
        (0.12681, 0, "too close to call"),
        (0.3, -0.135268, "dies out"),
    ],
)
def test_hiv(lam, rate, verdict):
    report = jd.analyze("hiv", params={"mu": 0.5, "lam": lam}, dt=0.007, t_end=150)
    assert_rate(report, rate)
    assert report["verdict"] == verdict and not report["can_go_negative"]
    np.testing.assert_allclose(
        states(report), [[2, 0, 0], [1.9084507, 0.07094226, 0.00675641]], atol=1e-7
    )
    assert [(one["disease_free"], one["stable"]) for one in report["equilibria"]] == [
        (True, False),
        (False, True),
    ]


@pytest.mark.slow
def test_hiv_persists_although_r1_tilde_is_below_one():
    report = jd.analyze(
        "hiv",
        params={"mu": 0.5, "sigma": 0.05, "kappa": 0.05, "beta2": 0.1, "lam": 0.01},
        dt=0.007,
        t_end=150,
    )
    assert [report["thresholds"][name] for name in ("R1_tilde", "R0")] == pytest.approx(
        [0.889, 1.053], abs=5e-4
    )
    assert_rate(report, 0.0293)
    assert report["verdict"] == "persists"
    assert equilibria(jd.load_model("hiv"))[0].x == pytest.approx(
        [1.428571, 0, 0], abs=1e-6
    )


def test_hiv_delay_endemic_equilibrium():
    built = jd.load_model("hiv-delay", "persistence")
    endemic = equilibria(built)[1]
    assert endemic.x == pytest.approx([0.37007874, 1.41782543, 0.40509298], abs=1e-8)
    assert rightmost_roots(built, endemic)[0] == pytest.approx(
        -0.0294743 + 0.1849109j, abs=1e-7
    )


def test_hiv_delay_leaves_the_orthant_although_re_is_below_one():
    report = jd.analyze("hiv-delay", params={"delta": 0.3, "lam": 0}, paths=1)
    assert report["thresholds"]["Re"] < 0.25 and report["can_go_negative"] == {
        "Il": "drift"
    }
    assert report["equilibria"][0]["rightmost_root"] == pytest.approx(
        [0.0058627, 0.2044439], abs=1e-7
    )
    assert report["invasion_rate"]["value"] == pytest.approx(0.0058627, abs=0.001)
    assert (
        one_path(
            jd.load_model("hiv-delay"), {"delta": 0.3, "lam": 0}, t_end=400, dt=0.1
        )["Il"].min()
        < -10
    )


@pytest.mark.slow
def test_sirs():
    report = jd.analyze("sirs", params={"sigma": 0.3}, paths=1, t_end=60)
    assert report["invasion_rate"]["value"] == pytest.approx(-0.1325672, abs=1e-5)
    built = jd.load_model("sirs", "persistence")
    free, endemic = equilibria(built)
    assert endemic.x == pytest.approx([13.36575077, 7.62306502, 3.63003096], abs=1e-8)
    assert rightmost_roots(built, free)[0] == pytest.approx(0.8498637, abs=1e-7)
    rate = jd.sweep(
        built, stats={"r": "invasion_rate()"}, paths=1, burn_in=60, t_end=70
    )["r"]
    assert rate == pytest.approx(0.8498637, abs=1e-4)


def test_the_invasion_statistic_is_unbiased_at_a_coarse_step_and_survives_float32():
    """For dI = a I dt + sigma I dW the rate is a - sigma^2/2.

    Euler's own at this dt is off by 0.1 and more.
    """
    built = model(
        {"I": 1},
        {"a": 1, "sigma": 1.5},
        top='infected = ["I"]',
        dI="a*I*(1 - I)*dt + sigma*I*dW",
    )
    vary = {"a": [-1, 2], "sigma": [0, 1.5]}
    result = jd.sweep(
        built,
        vary,
        {"r": "invasion_rate()"},
        t_end=200,
        dt=0.1,
        burn_in=1,
        paths=512,
        precision="float32",
    )
    assert_within(
        result["r"],
        result["r_se"],
        (result["a"] - result["sigma"] ** 2 / 2).values,
        0.001 / 4,
    )


def test_the_invasion_rate_keeps_the_delays_that_are_not_zero_without_disease():
    """S rests at 2, so the rate solves r = integral of 0.5*2*3*exp(-s - r s) over [0,
    2], less 1.
    """
    built = model(
        {"S": 2, "I": 0},
        top='infected = ["I"]',
        define={"contacts": "S*I", "crowd": "1 + S + I"},
        dS="(2 - S + integral(s*I(t - s), s, 0, 3))*dt",
        dI="(0.5*crowd(t - 1)*integral(exp(-s)*contacts(t - s), s, 0, 2) - I)*dt",
    )
    expected = brentq(lambda r: 3 * (1 - np.exp(-2 * (1 + r))) / (1 + r) - 1 - r, 0, 2)
    rate = jd.sweep(built, stats={"r": "invasion_rate()"}, t_end=20, dt=0.02)["r"]
    assert rate == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("signal", "zero"),
    [
        (lambda t, x, p: p["b"] * jnp.cos(t) * x["S"] * x["I"] / (1 + x["I"]), True),
        (lambda t, x, p: x["I"] ** 2 - jnp.sqrt(x["I"]), True),
        (lambda t, x, p: x["I"] + 1e-60, False),
        (lambda t, x, p: x["I"] + p["b"], False),
        (lambda t, x, p: x["S"] / x["I"], False),
        (lambda t, x, p: x["I"] ** 0, False),
        (lambda t, x, p: jnp.maximum(x["I"], x["S"]), False),
        (lambda t, x, p: jnp.where(t > 1e6, 1, x["I"]), False),
    ],
)
def test_only_proven_zeros_are_left_out_of_the_linearisation(signal, zero):
    assert vanishes(signal, ["S", "I"], ["b"], ["I"]) == zero


def test_conserved_totals_pick_one_equilibrium_of_the_family():
    """With immunity for tau, S + I + gamma tau I stays at 1."""
    built = model(
        {"S": 0.99, "I": 0},
        {"beta": 0.6, "gamma": 0.2, "tau": 3},
        top='infected = ["I"]\nnonnegative = true',
        dS="(-beta*S*I + gamma*I(t - tau))*dt",
        dI="(beta*S*I - gamma*I)*dt",
        initial={"I": 0.01},
    )
    free, endemic = equilibria(built)
    np.testing.assert_allclose(
        [free.x, endemic.x], [[1, 0], [1 / 3, (2 / 3) / 1.6]], atol=1e-9
    )
    assert rightmost_roots(built, free)[0] == pytest.approx(0.4)
    assert rightmost_roots(built, endemic)[0].real < 0
    assert len(equilibria(built, beta=0.1)) == 1


def test_models_without_equilibria_or_a_disease_free_process_say_so():
    report = jd.analyze(
        model({"I": 1}, top='infected = ["I"]', dI="(2 + sin(t) - I)*dt")
    )
    assert report["equilibria"] == [] and report["invasion_rate"] is None
    assert (
        "depends on t" in report["notes"][0]
        and "does not stay at zero" in report["notes"][1]
    )
