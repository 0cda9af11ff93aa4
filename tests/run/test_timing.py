"""Windows in t have their length, or draw a warning whose step gives it to them."""

import re

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import model, one_path
from jax import lax

import jaxdelay as jd


def mass(pulse, **options):
    built = model({"x": 0}, dx=f"({pulse})*dt") if isinstance(pulse, str) else pulse
    return jd.sweep(built, stats={"x": "final(x)"}, **options)["x"].item()


@pytest.mark.parametrize("scheme", ["euler", "heun"])
@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_a_time_within_rounding_of_the_grid_is_on_it(precision, scheme):
    pulses = model({"x": 0}, {"a": 1}, dx="(t >= a)*(t < a + 0.01)/0.01*dt")
    options = {"t_end": 20, "dt": 0.01, "precision": precision, "scheme": scheme}
    found = jd.sweep(pulses, {"a": np.arange(1, 1999) / 100}, "final(x)", **options)
    np.testing.assert_allclose(found["final_x"], 1, rtol=1e-6)


@pytest.mark.parametrize(
    ("pulse", "dt"),
    [
        ("(t >= 16.1)*(t < 16.1 + 0.1)/0.1", 0.1),
        ("20*(t > 1)*(t < 1.05)", 0.05),
        ("1 <= t <= 2", 0.1),
        ("10*(t == 0.3)", 0.1),
        ("where(abs(t - 0.7) < 0.1, 5, 0)", 0.1),
    ],
)
def test_however_a_window_is_written(pulse, dt):
    assert mass(pulse, t_end=20, dt=dt) == pytest.approx(1)


def test_a_python_model_has_the_same_clock():
    def drift(t, x, past, p):
        return {"x": jnp.where((t % 0.7 < 0.1) & (t < 7), 1.0, 0.0)}

    assert mass(
        jd.Model(history={"x": 0}, drift=drift), t_end=10, dt=0.1
    ) == pytest.approx(1)


def test_statistics_compare_times_to_rounding():
    stats = {"a": "mean(t <= 0.3)", "b": "final(t <= 0.7)", "c": "mean(t > 0.3)"}
    found = jd.sweep(model({"x": 0}, dx="dt"), stats=stats, t_end=0.7, dt=0.1)
    np.testing.assert_allclose([found[name] for name in stats], [3 / 7, 1, 4 / 7])


def test_what_a_switch_lets_into_a_delay_comes_out_again():
    transit = model(
        {"S": 1, "E": 0},
        define={"new": "(1 < t < 2)*S"},
        dS="0*dt",
        dE="(new - new(t - 3))*dt",
    )
    assert one_path(transit, scheme="heun", t_end=6, dt=0.1)["E"][-1] == pytest.approx(
        0
    )


def conditional(t, x, past, p):
    return {"x": lax.cond(t > 1.01, lambda: 50.0 * (t < 1.03), lambda: 0.0)}


@pytest.mark.parametrize(
    ("pulse", "window"),
    [
        ("50*(t > 1.01)*(t < 1.03)", r"1\.01 to 1\.03.* miss it"),
        ("(t > 1.01)*(t < 1.26)/0.25", r"1\.01 to 1\.26.* make it 0\.2 long"),
        ("(t < 0.04)/0.04", r"0 to 0\.04"),
        ("(abs(t - 1.2345) < 1e-4)/2e-4", r"1\.2344 to 1\.2346"),
        ("exp(-((t - 1.234)/0.001)^2)/(0.001*sqrt(pi))", r"1\.2 to 1\.3"),
        (jd.Model(history={"x": 0}, drift=conditional), r"1\.01 to 1\.03"),
    ],
)
def test_the_step_that_a_warning_names_gives_the_window_its_mass(pulse, window):
    with pytest.warns(jd.JaxdelayWarning, match=f"dx .*from t = {window}") as caught:
        mass(pulse, t_end=3, dt=0.1)
    dt = float(re.search(r"Use dt = (\S+)", str(caught[0].message))[1])
    assert mass(pulse, t_end=3, dt=dt) == pytest.approx(1, rel=0.02)


def test_a_sweep_names_the_point_whose_window_is_cut():
    pulse = model({"x": 0}, {"w": 1}, dx="(1 <= t < 1 + w)*dt")
    with pytest.warns(jd.JaxdelayWarning, match=r"at w = 0\.25"):
        jd.sweep(pulse, {"w": [0.2, 0.25, 0.3]}, t_end=2, dt=0.1)


@pytest.mark.parametrize(
    "ordinary",
    [
        "where(t < 50.03, 1, 2)",
        "1 + 0.3*cos(2*pi*t/5)",
        "max(t - 3.05, 0)",
        "0*(t < 0.01)",
        "x > sin(t)",
    ],
)
def test_ordinary_forcing_draws_no_warning(ordinary):
    assert np.isfinite(mass(ordinary, t_end=100, dt=0.1))
