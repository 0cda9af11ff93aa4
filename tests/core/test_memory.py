"""Discrete and distributed delays, on problems whose answers are known."""

import jax
import numpy as np
import pytest
from helpers import SCHEMES, assert_within, model, one_path
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxdelay as jd

JUMP = model({"u": 0}, {"tau": 1}, du="-u(t - tau)*dt", initial={"u": 1})


@pytest.mark.filterwarnings("ignore:the true solution")
@pytest.mark.parametrize("scheme", [name for name in SCHEMES if name != "implicit"])
def test_a_delay_of_zero_is_no_delay(scheme):
    """`implicit` takes delayed terms explicitly, however short the delay."""
    twins = model(
        {"x": 1, "y": 1},
        {"tau": 0},
        dx="(1 - 2*x(t - tau))*dt + 0.3*x(t - tau)*dW",
        dy="(1 - 2*y)*dt + 0.3*y*dW",
    )
    path = one_path(twins, scheme=scheme, t_end=2, dt=0.01)
    np.testing.assert_allclose(path["x"], path["y"], rtol=1e-12)


def test_a_delay_shorter_than_the_step_is_interpolated_and_converges():
    rate = -0.5
    tau = 0.004
    exact = model(
        {"u": f"exp({rate}*t)"}, du=f"{rate}*exp({rate}*{tau})*u(t - {tau})*dt"
    )
    errors = [
        abs(one_path(exact, scheme="heun", t_end=2, dt=dt)["u"][-1] - np.exp(2 * rate))
        for dt in (0.1, 0.01)
    ]
    assert errors[0] < 3e-4 and errors[1] < errors[0] / 50


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_an_impulse_returns_at_the_right_step(precision):
    echo = model(
        {"u": 0, "y": 0},
        {"tau": 0.3},
        du="-10*u*dt",
        dy="10*u(t - tau)*dt",
        initial={"u": 1},
    )
    result = jd.sweep(
        echo,
        {"tau": [0.1, 0.2, 0.3, 0.7]},
        {"y": "curve(y)"},
        t_end=1,
        dt=0.1,
        precision=precision,
    )
    np.testing.assert_allclose(
        result["y"], np.arange(11) > np.array([[1], [2], [3], [7]]), atol=2e-7
    )


@settings(max_examples=25)
@given(st.floats(0, 2), st.floats(0, 1), st.floats(0, 1))
def test_any_lag_and_window_of_a_straight_line(tau, a, width):
    """Interpolation and the trapezoid rule are both exact on x = t."""
    line = model(
        {"x": "t", "lag": 0, "flat": 0},
        {"tau": 1, "a": 0, "b": 1},
        dx="dt",
        dlag="x(t - tau)*dt",
        dflat="integral(x(t - s), s, a, b)*dt",
    )
    path = one_path(
        line, {"tau": tau, "a": a, "b": a + width}, t_end=5, dt=0.1, max_delay=2
    )
    t = np.arange(50) / 10
    np.testing.assert_allclose(np.diff(path["lag"]) * 10, t - tau, atol=1e-11)
    np.testing.assert_allclose(
        np.diff(path["flat"]) * 10, width * (t - a - width / 2), atol=1e-11
    )


def test_the_jump_at_zero_is_honoured():
    for scheme, dt, tolerance in (("euler", 0.001, 2e-3), ("heun", 0.001, 1e-6)):
        u = one_path(JUMP, scheme=scheme, t_end=10, dt=dt, save_every=1)["u"]
        np.testing.assert_allclose(
            u[[1, 3, 5, 10]], [1, -1 / 2, 5 / 24, 19223 / 362880], atol=tolerance
        )


def test_an_integral_does_not_smear_the_jump():
    step = model(
        {"u": 0, "y": 0, "z": 0},
        du="0*dt",
        initial={"u": 1},
        dy="integral(u(t - s), s, 0.25, 1)*dt",
        dz="integral(2*s*u(t - s), s, 0, 1)*dt",
    )
    path, t = one_path(step, t_end=2, dt=0.1), np.arange(20) / 10
    np.testing.assert_allclose(
        np.diff(path["y"]) * 10, np.clip(t - 0.25, 0, 0.75), atol=1e-12
    )
    np.testing.assert_allclose(
        np.diff(path["z"]) * 10, np.minimum(t, 1) ** 2, atol=1e-12
    )


def test_a_vanishing_delay():
    """Enright and Hayashi's B1, with time shifted by 0.1."""
    b1 = model({"u": "log(t + 0.1)"}, du="(1 - u(exp(1 - 1/(t + 0.1)) - 0.1))*dt")
    u = one_path(b1, scheme="heun", t_end=3, dt=0.0005, save_every=0.1, max_delay=1.2)[
        "u"
    ]
    np.testing.assert_allclose(u, np.log(np.arange(1, 32) / 10), atol=1e-5)


def test_a_delay_that_depends_on_the_state():
    built = model({"x": "1 + t", "y": 0}, dx="dt", dy="x(t - x/2)*dt")
    assert one_path(built, scheme="heun", t_end=2, dt=0.1, max_delay=2)["y"][
        -1
    ] == pytest.approx(2)
    with pytest.raises(jd.JaxdelayError, match="needs max_delay"):
        jd.simulate(built, t_end=2, dt=0.1)
    with pytest.warns(jd.JaxdelayWarning, match="passes max_delay"):
        run = jd.simulate(built, t_end=2, dt=0.1, max_delay=1, paths=2)
    assert run["diverged"].all() and np.isfinite(run["y"].sel(time=1)).all()


def test_bad_delays_are_refused_or_flagged(x64):
    options = {"t_end": 2, "dt": 0.1}
    with pytest.raises(jd.JaxdelayError, match="negative at tau = -1"):
        jd.sweep(JUMP, {"tau": [1, -1]}, **options)
    with pytest.raises(jd.JaxdelayError, match=r"past max_delay = 0\.5"):
        jd.simulate(JUMP, max_delay=0.5, **options)
    with pytest.raises(jd.JaxdelayError, match=r"past max_delay = 1, at t = 1\.1"):
        jd.simulate(model({"u": 1}, du="u(t - t)*dt"), max_delay=1, **options)
    with pytest.raises(jd.JaxdelayError, match="traced parameter tau"):
        jax.jit(lambda tau: jd.solve(JUMP, {"tau": tau}, **options))(1.0)
    flags = jax.vmap(
        lambda tau: jd.solve(JUMP, {"tau": tau}, max_delay=1, **options).diverged
    )
    assert flags(np.array([-0.01, 0, 1, 1.01, 50, np.nan])).tolist() == [
        True,
        False,
        False,
        True,
        True,
        True,
    ]


@pytest.mark.slow
def test_every_form_of_integral():
    """On x = exp(-t), each has a closed form."""
    forms = {
        "integral(s^2*exp(-s)*x(t - s), s, 0.13, h)": lambda t: (
            np.exp(-t) * (0.77**3 - 0.13**3) / 3
        ),
        "integral(x*x(t - s) + 2*exp(-s)*x(t - s - h) + 1, s, 0, 1)": lambda t: (
            np.exp(-2 * t) * (np.e - 1) + 2 * np.exp(0.77 - t) + 1
        ),
        "integral(log(x(t - s)*x) - s, s, 0, h)": lambda t: -2 * t * 0.77,
        "integral(x(t - s), s, 0, min(t, 1))": lambda t: (
            np.exp(-t) * np.expm1(np.minimum(t, 1))
        ),
        "integral(1/x(t - s), s, 0, h)/integral(exp(-s), s, 0, h)": np.exp,
        "old(t - 0.2)": lambda t: np.exp(0.97 - t) * (t - 0.2),
        "mass(t - h)": lambda t: np.exp(0.77 - t) * (np.e - 1),
    }
    define = {"old": "t*x(t - h)", "mass": "integral(x(t - s), s, 0, 1)"}
    decay = model({"x": "exp(-t)"}, {"h": 0.77}, dx="-x*dt", define=define)
    stats = {f"s{index}": f"curve({text})" for index, text in enumerate(forms)}
    result = jd.sweep(
        decay,
        stats=stats,
        scheme="heun",
        t_end=2,
        dt=0.002,
        save_every=0.25,
        max_delay=2,
    )
    for name, exact in zip(stats, forms.values(), strict=True):
        np.testing.assert_allclose(
            result[name],
            exact(result["time"].values),
            rtol=2e-5,
            atol=1e-5,
            err_msg=stats[name],
        )


def test_a_window_keeps_its_accuracy_through_a_long_decay():
    """The rate r solves r = b (1 - exp(-r h))/(r h) - 2, here with r = -1 and h = 1."""
    fading = model(
        {"I": 1}, {"h": 1}, dI="(integral(I(t - s), s, 0, h)/(exp(1) - 1) - 2*I)*dt"
    )
    result = jd.sweep(
        fading,
        {"h": [1, 0.5]},
        {"g": "growth(I)", "end": "final(I)"},
        scheme="heun",
        t_end=100,
        burn_in=70,
        dt=0.005,
    )
    assert result["end"][0] < 1e-40
    assert result["g"][0] == pytest.approx(-1, abs=1e-4)


def test_stationary_second_moment_with_delayed_noise():
    built = model({"x": 0}, dx="-6*x*dt + (2*x(t - 1) + 1)*dW")
    result = jd.sweep(
        built,
        stats={"s": "mean(x^2)"},
        scheme="heun",
        t_end=30,
        burn_in=10,
        dt=0.001,
        paths=1024,
    )
    assert_within(result["s"], result["s_se"], 1 / 8)


def test_mean_of_a_linear_equation_with_a_history_function():
    built = model({"x": "1 + t"}, dx="(10 - 4*x - 2*x(t - 1))*dt + (1.1 - 1.3*x)*dW")
    result = jd.sweep(
        built, stats={"s": "final(x)"}, scheme="heun", t_end=1, dt=0.005, paths=200_000
    )
    assert_within(result["s"], result["s_se"], 2.0952371)
