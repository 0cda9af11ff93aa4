import json

import numpy as np
import pytest
from helpers import SCHEMES, assert_within, model, one_path

import jaxdelay as jd


def measured_orders(scheme):
    """Noise rules the error of x and y, and drift that of u and v.

    Each pair has a delay on and one off the grid.
    """
    both = model(
        {"x": 1, "y": 1, "u": 1, "v": 1},
        top="nonnegative = true",
        dx="(0.1*x(t - 0.25) + 0.1 - 0.2*x)*dt + (0.8*x*x/(1 + x))*dW1",
        dy="(0.1*y(t - 0.3141) + 0.1 - 0.2*y)*dt + (0.8*y*y/(1 + y))*dW1",
        du="(3 + 0.5*u(t - 0.25) - u)*dt + 0.2*u*dW1",
        dv="(3 + 0.5*v(t - 0.3141) - v)*dt + 0.2*v*dW1",
    )
    return jd.convergence(both, scheme=scheme, t_end=1, dt=1 / 32, levels=2, paths=8192)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_orders_are_as_declared(scheme):
    result = measured_orders(scheme)
    strong, weak = json.loads(result.attrs["declared_orders"])
    assert (strong, weak) == (1 if scheme in ("milstein", "sstm") else 0.5, 1)
    np.testing.assert_allclose(
        result["strong_order"].sel(state=["x", "y"]), strong, atol=0.15
    )
    if (
        scheme != "heun"
    ):  # its error in a linear mean is of second order; see the next test
        np.testing.assert_allclose(
            result["weak_order"].sel(state=["u", "v"]), weak, atol=0.15
        )


def test_heun_has_weak_order_one_in_the_second_moment():
    built = model(
        {"x": 0, "m": 0}, dx="-2*x*dt + x*dW + dt", dm="(x^2 - m(t - 0.3141))*dt"
    )
    result = jd.convergence(
        built, scheme="heun", t_end=1, dt=1 / 32, levels=2, paths=200_000
    )
    assert result["weak_order"].sel(state="m") == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_limit_is_the_ito_solution(scheme):
    built = model({"z": 1, "w": 0}, dz="(0.5*z - 0.2*z)*dt + 0.8*z*dW", dw="dW")
    if scheme in ("positive", "nsfd"):
        built = model(
            {"z": 1, "w": 1}, dz="(0.5*z - 0.2*z)*dt + 0.8*z*dW", dw="1e-4*w*dW"
        )
    path = one_path(built, scheme=scheme, t_end=1, dt=1e-5, save_every=0.1)
    walk = np.log(path["w"]) * 1e4 if scheme in ("positive", "nsfd") else path["w"]
    np.testing.assert_allclose(
        path["z"], np.exp((0.3 - 0.32) * np.arange(11) / 10 + 0.8 * walk), rtol=0.01
    )


def test_a_kernel_gets_a_lighter_reference():
    """The integral is 1, so Euler gives (1 - dt)^(1/dt)."""
    built = model(
        {"u": 1, "one": 1}, du="-u*integral(2*s*one(t - s), s, 0, 1)*dt", done="0*dt"
    )
    result = jd.convergence(built, t_end=1, dt=0.1, levels=2)
    euler = [(1 - dt) ** (1 / dt) for dt in (0.1, 0.05, 0.0125)]
    np.testing.assert_allclose(
        result["strong"].sel(state="u"), euler[2] - np.array(euler[:2])
    )
    assert result.attrs["reference_dt"] == 0.0125


def test_heun_is_second_order_without_noise_off_the_grid():
    built = model(
        {"u": "cos(t)"}, du="(-u(t - 0.3141) - integral(u(t - s), s, 0.1, 0.77))*dt"
    )
    assert jd.convergence(built, scheme="heun", t_end=2, dt=0.02, levels=3)[
        "strong_order"
    ] == pytest.approx(2, abs=0.15)


@pytest.mark.filterwarnings("ignore:the noises do not commute")
@pytest.mark.parametrize("scheme", ["euler", "heun", "milstein"])
def test_three_states_and_two_noises_keep_their_total(scheme):
    built = model(
        {"S": 0.9, "I": 0.1, "R": 0},
        dS="(-2*S*I + I(t - 1)/2)*dt - 0.3*S*I*dW1",
        dI="(2*S*I - I/2)*dt + 0.3*S*I*dW1 - 0.2*I*dW2",
        dR="-dS - dI",
    )
    path = one_path(built, scheme=scheme, t_end=5, dt=0.01)
    np.testing.assert_allclose(sum(path.values()), 1, rtol=1e-13)
    assert np.ptp(path["I"]) > 0.1


def test_square_root_noise():
    built = model(
        {"I": 0.05}, dI="(0.02 - I)*dt + 0.5*sqrt(I)*dW", top="nonnegative = true"
    )
    noise = np.random.default_rng(0).normal(0, 0.1, (200, 30))
    with pytest.warns(
        jd.JaxdelayWarning, match="went negative.*diverged.*positive"
    ) as caught:
        run = jd.simulate(built, t_end=0.3, dt=0.01, increments={"dW": noise})
    x = np.full(200, 0.05)
    with np.errstate(invalid="ignore"):
        for dW in noise.T:
            x = x + (0.02 - x) * 0.01 + 0.5 * np.sqrt(x) * dW
    assert len(caught) == 1 and 0 < np.isnan(x).sum() < 200
    np.testing.assert_allclose(run["I"][:, -1], x, rtol=1e-9)
    np.testing.assert_array_equal(run["diverged"], np.isnan(x))
    np.testing.assert_array_equal(run["went_negative"], ~(x >= 0))
    safe = jd.sweep(
        built,
        stats={"low": "min(I)", "end": "final(I)"},
        scheme="positive",
        t_end=3,
        dt=0.01,
        paths=10_000,
    )
    assert safe["went_negative"] == safe["diverged"] == 0
    assert_within(safe["end"], safe["end_se"], 0.02 + 0.03 * np.exp(-3))


@pytest.mark.parametrize("dt", [0.1, 0.5, 2])
def test_positive_stays_positive_and_finite(dt):
    result = jd.sweep(
        jd.load_model("svir", "fig5"), scheme="positive", dt=dt, paths=10_000
    )
    assert result["went_negative"] == result["diverged"] == 0
    assert all(0 < result[f"mean_{state}"] < 1 for state in "SVI")


def test_positive_meets_the_extinction_rate_of_fig5():
    """(gamma1 + mu + sigma3^2/2)(R0s - 1), the paper's bound, tight to 0.001."""
    result = jd.sweep(
        jd.load_model("svir", "fig5"),
        stats={"g": "growth(I)"},
        scheme="positive",
        dt=0.002,
        burn_in=50,
        paths=512,
    )
    assert_within(result["g"], result["g_se"], 3.625 * (0.855317 - 1))


def test_positive_follows_its_formula_and_takes_the_limit_at_zero():
    built = model({"x": 0}, dx="(2 - 3*x - x^2)*dt + 0.5*x*dW1 + 0.7*sqrt(x)*dW2")
    noise = np.random.default_rng(0).normal(0, 0.5**0.5, (2, 1, 6))
    run = jd.simulate(
        built,
        scheme="positive",
        t_end=3,
        dt=0.5,
        increments={"dW1": noise[0], "dW2": noise[1]},
    )
    x = [1 / 2.5]
    for dW in noise[:, 0, 1:].T:
        g, m = (
            np.array([0.5 * x[-1], 0.7 * x[-1] ** 0.5]),
            (x[-1] + 1) / (1 + 0.5 * (3 + x[-1])),
        )
        s2 = np.log1p(g @ g * 0.5 / m**2)
        x.append(m * np.exp(np.sqrt(s2) * (g @ dW) / np.sqrt(g @ g * 0.5) - s2 / 2))
    np.testing.assert_allclose(run["x"][0, 1:], x, rtol=1e-11)


@pytest.mark.parametrize(
    ("built", "scheme", "message"),
    [
        ("hiv-delay", "positive", r"can go negative in Il \(by its drift\)"),
        (model({"x": 0}, dx="(2*x(t - 1) + 1)*dW"), "milstein", "reads the delay"),
        (model({"x": 1, "y": 1}, dx="y*dW1", dy="x*dW2"), "milstein", "do not commute"),
    ],
)
def test_a_scheme_says_when_the_model_breaks_its_assumptions(built, scheme, message):
    with pytest.warns(jd.JaxdelayWarning, match=message):
        jd.simulate(built, scheme=scheme, t_end=0.1, dt=0.1, paths=1)
