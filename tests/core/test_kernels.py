"""Kernels have their mass and their mean at any step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import model, one_path
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.special import gamma, gammainc

import jaxdelay as jd

LINE = model({"x": "t", "one": 1}, dx="dt", done="0*dt")
LOGNORMAL = "exp(-(log(s) - 1)^2/0.5)/(s*0.5*sqrt(2*pi))"


def test_a_coarse_step_does_not_flip_a_threshold():
    """The slow root r solves r + 1 = 1.98/(2 + r), and I(300) is 0.1346."""
    renewal = model(
        {"I": 1}, dI="(0.99*integral(2*exp(-2*s)*I(t - s), s, 0, 10) - I)*dt"
    )
    path = one_path(renewal, scheme="heun", dt=0.25, t_end=300)
    assert path["I"][-1] == pytest.approx(0.1346, abs=2e-4)


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_singular_and_steep_kernels_in_every_form_of_integral(precision):
    root_mass = gamma(0.8) * 2**0.8 * gammainc(0.8, 15)
    forms = {
        "integral(s^-0.2*exp(-s/2)*one(t - s), s, 0, 30)": root_mass,
        "integral(s^-0.2*exp(-s/2)*one(t - s), s, 1e-6, 30)": root_mass
        - 1e-6**0.8 / 0.8,
        "integral(s^-0.2*exp(-s/2)*one(t - s), s, 0, min(t, 30))": root_mass,
        "integral(s^-0.2*exp(-one*s/2)*one(t - s), s, 0, 30)": root_mass,
        "integral(s^-0.2*exp(-s/2)*min(one(t - s), one), s, 0, 30)": root_mass,
        f"integral({LOGNORMAL}*one(t - s), s, 0, 30)": 1,
        "integral(100*exp(-100*s)*one(t - s), s, 0, 5)": 1,
    }
    stats = {f"s{index}": f"final({text})" for index, text in enumerate(forms)}
    found = jd.sweep(
        LINE, stats=stats, t_end=40, dt=0.5, max_delay=30, precision=precision
    )
    np.testing.assert_allclose(
        [found[s] for s in stats], list(forms.values()), rtol=1e-4
    )


def test_a_singular_kernel_in_a_threshold():
    threshold = {"mass": "integral(s^(k - 1)*exp(-s), s, 0, 50)"}
    built = model({"x": 1}, {"k": 0.3}, dx="-x*dt", thresholds=threshold)
    assert built.thresholds()["mass"] == pytest.approx(gamma(0.3), rel=1e-9)


GAMMA = model(
    {"x": "t", "y": 0},
    {"a": 0, "b": 1, "shape": 1, "rate": 1},
    dx="dt",
    dy="integral(s^(shape - 1)*exp(-rate*s)*x(t - s), s, a, b)*dt",
)


@settings(max_examples=25)
@given(st.floats(0, 2), st.floats(0.01, 3), st.floats(0.3, 4), st.floats(0, 30))
def test_any_gamma_kernel_is_exact_on_a_straight_line(a, width, shape, rate):
    params = {"a": a, "b": a + width, "shape": shape, "rate": rate + 0.1}
    path = one_path(GAMMA, params, t_end=2, dt=1, max_delay=5)

    def moment(k):
        low, high = (gammainc(shape + k, params["rate"] * s) for s in (a, a + width))
        return (high - low) * gamma(shape + k) / params["rate"] ** (shape + k)

    expected = [-moment(1), moment(0) - moment(1)]
    np.testing.assert_allclose(np.diff(path["y"]), expected, rtol=1e-6, atol=1e-8)


def test_derivatives_by_the_shape_and_by_the_limit(x64):
    def first_step(params):
        return jd.solve(GAMMA, params, t_end=0.5, dt=0.5, max_delay=3).ys["y"][-1] * 2

    slopes = jax.grad(first_step)({"shape": jnp.array(0.5), "b": jnp.array(2.0)})
    by_shape = -quad(lambda s: np.log(s) * s**0.5 * np.exp(-s), 0, 2)[0]
    assert slopes["shape"] == pytest.approx(by_shape, rel=1e-7)
    assert slopes["b"] == pytest.approx(-(2**0.5) * np.exp(-2))


def test_a_kernel_that_no_rule_can_resolve_draws_a_warning_with_a_step_that_works():
    spike = model(
        {"x": 1, "y": 0},
        dx="0*dt",
        dy="integral((2.003 < s < 2.016)*x(t - s), s, 0, 20)*dt",
    )
    with pytest.warns(jd.JaxdelayWarning, match="mass is off") as caught:
        jd.simulate(spike, t_end=1, dt=1, paths=1)
    assert "split the integral" in str(caught[0].message)
