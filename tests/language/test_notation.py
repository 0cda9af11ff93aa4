"""Series, functions, printed notation, renewal, draws and Stratonovich's noise."""

import math
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import SCHEMES, assert_within, model, toml
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import jaxdelay as jd
from jaxdelay.arrays.devices import precision
from jaxdelay.core.dimensions import Numbers
from jaxdelay.core.series import Series


def with_series(rows, equation="b*dt", **entry):
    Path("b.csv").write_text("\n".join(f"{t},{v}" for t, v in [("time", "b"), *rows]))
    series = {"b": {"file": "b.csv", **entry}}
    Path("m.toml").write_text(toml({"x": 1}, series=series, dx=equation))
    return jd.load_model("m.toml")


def test_growth_under_a_long_series_is_its_trapezoid_sum():
    times = np.arange(10_000) / 100
    b = 0.2 + 0.1 * np.random.default_rng(0).random(10_000)
    built = with_series(zip(times, b, strict=True), "(b(t) - 0.2)*x*dt")
    run = jd.simulate(built, t_end=99.99, dt=0.01, scheme="heun", paths=1)
    expected = np.trapezoid(b, times) - 0.2 * 99.99
    assert math.log(run["x"][0, -1]) == pytest.approx(
        expected, abs=3e-4
    )  # Heun's error


@settings(max_examples=8)
@given(st.integers(2, 300), st.integers(0, 99), st.sampled_from([0.0, -50.0, 1950.0]))
def test_any_rows_are_looked_up_as_numpy_does(count, seed, origin):
    rng = np.random.default_rng(seed)
    times, values = (
        origin + np.cumsum(10 ** rng.uniform(-2, 1, count)),
        rng.random(count),
    )
    asked = np.append(rng.uniform(times[0] - 3, times[-1] + 3, 200), times)

    def at(between):
        series = Series("b", (), Numbers.of(times), Numbers.of(values), between)
        with precision("float64"):
            return np.asarray(series.at(series.table({}), jnp.asarray(asked)))

    np.testing.assert_allclose(at("linear"), np.interp(asked, times, values), 1e-9)
    rows = np.maximum(np.searchsorted(times, asked, "right") - 1, 0)
    np.testing.assert_array_equal(at("step"), values[rows])


def test_a_series_serves_the_past_the_history_and_each_group():
    built = model(
        {"x": "b(2)", "y[age]": 0},
        {"cut": 0.5},
        dimensions={"age": 2},
        series={
            "b": {"time": [0, 4], "value": [0, "8*cut"]},
            "v[age]": {"time": [0, 0.3], "value": [[1, 2], [0, 5]], "between": "step"},
        },
        equations={"dx": "b(t - 1)*dt", "dy[a]": "v[a]*dt"},
    )
    run = jd.simulate(built, t_end=6, dt=0.1, scheme="heun", paths=1).isel(time=-1)
    assert float(run["x"][0]) == pytest.approx(2 + 8 + 4)
    np.testing.assert_allclose(run["y"][0], [0.3, 0.6 + 5 * 5.7])


def test_a_series_from_a_file_says_where_the_run_leaves_it():
    options = {"dt": 1, "paths": 1}
    with pytest.warns(
        jd.JaxdelayWarning, match="reads b from t = -2 to 1, and the rows"
    ):
        jd.simulate(with_series([(0, 1), (3, 1)], "b(t - 2)*dt"), t_end=3, **options)
    with pytest.raises(jd.JaxdelayError, match=r"never meets them.*origin"):
        jd.simulate(with_series([(1950, 1), (1960, 1)]), t_end=5, **options)
    with pytest.raises(
        jd.JaxdelayError, match=r"\[series\] b = .*from 2 to 1 at row 3"
    ):
        with_series([(0, 1), (2, 1), (1, 1)])


FUNCTIONS = {
    "floor(u) + 3*ceil(u) + 7*round(u)": lambda u: (
        np.floor(u) + 3 * np.ceil(u) + 7 * np.round(u)
    ),
    "mod(u, 0.7) + u % -2": lambda u: u % 0.7 + u % -2,
    "sign(u) + heaviside(u)": lambda u: np.sign(u) + (u >= 0),
    "tan(u) + atan(u) + sinh(u)/cosh(2*u)": lambda u: (
        np.tan(u) + np.arctan(u) + np.sinh(u) / np.cosh(2 * u)
    ),
    "ln(e + abs(u)) + log10(3 + u) + log1p(u^2)*expm1(u)": lambda u: (
        np.log(np.e + abs(u)) + np.log10(3 + u) + np.log1p(u**2) * np.expm1(u)
    ),
    "erf(u) + logistic(u)": lambda u: special.erf(u) + special.expit(u),
    "Gamma(u + 0.05) + lgamma(u + 3)": lambda u: (
        special.gamma(u + 0.05) + special.gammaln(u + 3)
    ),
    "gamma_pdf(u, 2.5, 2) + gamma_pdf(u, 1, 4)": lambda u: (
        stats.gamma.pdf(u, 2.5, scale=2) + stats.expon.pdf(u, scale=4)
    ),
    "lognormal_pdf(u, 2, 0.5)": lambda u: stats.lognorm.pdf(u, 0.5, scale=2),
    "weibull_pdf(u, 1.5, 2)": lambda u: stats.weibull_min.pdf(u, 1.5, scale=2),
    "u > 0 and not u > 2 or u < -2": lambda u: (u > 0) & ~(u > 2) | (u < -2),
    "min(u, inf)": lambda u: u,
}  # fmt: skip


def test_the_functions_agree_with_scipy_in_a_run_and_in_a_threshold():
    u = np.array([-2.4, -0.7, 0, 0.3, 1.9, 3.6])
    texts = {f"f{k}": text for k, text in enumerate(FUNCTIONS)}
    built = model({"x": 1}, {"u": 1}, thresholds=texts, dx="0")
    stats = {f"in_{name}": f"final(x*{name})" for name in texts}
    result = jd.sweep(built, {"u": u}, stats, t_end=1, dt=1)
    for name, text in texts.items():
        for variable in (name, f"in_{name}"):
            expected = FUNCTIONS[text](u)
            np.testing.assert_allclose(
                result[variable], expected, 1e-12, 0, err_msg=text
            )


def test_a_name_of_the_model_wins_over_a_new_one_of_the_language():
    names = {"e": 2, "inf": 3, "sum": 5, "sign": 7, "not": 11, "and": 13, "normal": 17}
    built = model(
        {"Gamma": 1},
        names,
        thresholds={"all": "*".join(names)},
        dGamma="-Gamma(t - 1)*dt",
    )
    assert built.thresholds()["all"] == math.prod(names.values())


def test_a_renewal_equation_grows_at_the_root_of_euler_and_lotka():
    """1.5 (1 + 2 r)^-2.5 = 1."""
    rate = (1.5**0.4 - 1) / 2
    renewal = model(
        {"J": 1},
        top='infected = ["J"]',
        define={"J": "1.5*integral(gamma_pdf(s, 2.5, 2)*J(t - s), s, 0, inf)"},
    )
    result = jd.sweep(renewal, stats={"r": "growth(J)"}, t_end=100, burn_in=50, dt=0.1)
    assert float(result["r"]) == pytest.approx(rate, abs=1e-5)
    assert jd.analyze(renewal)["invasion_rate"]["value"] == pytest.approx(
        rate, abs=1e-5
    )


def test_the_weight_at_lag_zero_counts():
    """With the kernel exp(-s) the growth is R - 1. Leaving out lag 0 would give 0.8."""
    renewal = jd.Model(
        history={"J": 1},
        delays={"past": jd.Window("J", 0, math.inf, lambda s, p: jnp.exp(-s))},
        define={"J": lambda t, x, past, p: 2 * past["past"]},
        drift=lambda t, x, past, p: {},
    )
    run = jd.simulate(renewal, t_end=5, dt=0.1, paths=1)["J"][0]
    assert float(run[0]) == pytest.approx(2)
    assert math.log(run[-1] / run[-11]) == pytest.approx(1, abs=2e-3)


def test_an_exponential_kernel_up_to_infinity_is_one_stage():
    forms = {
        "lags": "integral(r*exp(-r*s)*x(t - s), s, 0, inf)",
        "times": "integral(r*exp(-r*(t - u))*x(u), u, -inf, t)",
    }
    built = model(
        {"x": 1, "stage": 1},
        {"r": 2},
        define=forms,
        thresholds={"mass": "integral(r*exp(-r*s), s, 0, inf)"},
        dx="-lags*dt",
        dstage="r*(x - stage)*dt",
    )
    run = jd.simulate(
        built, keep=["stage", *forms], t_end=4, dt=0.01, scheme="heun", paths=1
    )
    for name in forms:
        np.testing.assert_allclose(run[name], run["stage"], atol=5e-5)
    assert built.thresholds()["mass"] == pytest.approx(1, 1e-8)


def test_a_signed_state_is_left_alone_and_sets_the_invasion_rate():
    """E exp(x) = exp(0.16/2), so the rate is 0.3 exp(0.08) - 0.3."""
    built = model(
        {"x": -0.1, "I": 0.01},
        top='infected = ["I"]\nnonnegative = ["I"]',
        dx="-0.5*x*dt + 0.4*dW",
        dI="(0.3*exp(x)*(1 - I) - 0.3)*I*dt",
    )
    run = jd.simulate(built, t_end=10, dt=0.1, scheme="positive")
    assert (run["x"] < 0).mean() > 0.4 and not run["went_negative"].any()
    result = jd.sweep(built, stats={"r": "invasion_rate()"}, t_end=400, dt=0.05)
    assert_within(result["r"], result["r_se"], 0.3 * math.expm1(0.08))


@pytest.mark.parametrize(
    "scheme",
    [
        s if s == "milstein" else pytest.param(s, marks=pytest.mark.slow)
        for s in SCHEMES
    ],
)
def test_stratonovich_noise_leaves_the_growth_at_its_drift(scheme):
    built = model(
        {"X[k]": 1},
        {"s[k]": [0.3, 0.6]},
        top='calculus = "stratonovich"',
        dimensions={"k": 2},
        **{"dX[k]": "0.1*X[k]*dt + s[k]*X[k]*dW[k]"},
    )
    options = {"t_end": 20, "dt": 0.005, "paths": 1000, "scheme": scheme}
    result = jd.sweep(built, stats={"r": "growth(X)"}, **options)
    assert_within(result["r"], result["r_se"], 0.1)


def test_a_random_start_spreads_as_the_closed_form_says():
    """x(1) is normal, with mean m/e and variance (0.09 - 0.125)/e^2 + 0.125."""
    built = model({"x": "normal(m, 0.3)"}, {"m": 1}, dx="-x*dt + 0.5*dW")
    options = {"t_end": 1, "dt": 0.002, "paths": 20_000}
    result = jd.sweep(built, stats={"x": "final(x)"}, **options)
    assert_within(result["x"], result["x_se"], 0.367879)
    assert_within(result["x_sd"], 0.34679 / 200, 0.346790)
    slope = jd.sensitivity(built, "final(x)", "m", **options | {"paths": 8})["gradient"]
    assert slope.item() == pytest.approx(0.998**500)


def test_each_law_of_a_draw_is_right_and_a_path_keeps_its_draw():
    laws = {
        "normal(1, 2)": stats.norm(1, 2),
        "lognormal(2, 0.5)": stats.lognorm(0.5, scale=2),
        "uniform(-1, 3)": stats.uniform(-1, 4),
        "exponential(3)": stats.expon(scale=3),
    }
    drawn = {f"k{n}": text for n, text in enumerate(laws)}
    built = model({"x": "k0"}, drawn, dx="k1*dt")
    run = jd.simulate(built, keep=["x", *drawn], t_end=1, dt=1, paths=5000)
    for name, text in drawn.items():
        assert stats.kstest(run[name][:, 0], laws[text].cdf).pvalue > 1e-3
    np.testing.assert_allclose(run["x"][:, 1], (run["k0"] + run["k1"])[:, 0])
    few = jd.simulate(built, t_end=1, dt=1, paths=3, engine="xla")
    np.testing.assert_allclose(few["x"], run["x"][:3], 1e-12)


def test_a_filter_keeps_each_particle_with_its_draw():
    """Both rows see one normal k, so together they are normal with covariance 1."""

    built = model({"x": 0}, {"k": "normal(0, 1)"}, dx="0")
    data = pd.DataFrame({"y": [1.0, 1.2]}, index=[1.0, 2.0])
    found = jd.log_likelihood(
        built, data, {"y": "normal(k, 0.5)"}, dt=1, particles=40_000
    )
    covariance = 1 + 0.25 * np.eye(2)
    assert_within(
        found, 0.01, stats.multivariate_normal([0, 0], covariance).logpdf(data["y"])
    )


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"parameters": {"a": 1, "b": "2*a"}}, r'b = "2\*a": .*under \[define\]'),
        ({"parameters": {"a": "normal(1)"}}, r"the form is normal\(mean, sd\)"),
        ({"dx": "normal(0, 1)*dt"}, "must be the whole of a parameter or a start"),
        ({"dx": "[x + 1)*dt"}, r"the '\[' at column 1 is closed by '\)'"),
        ({"dx": "integral(x(t - s), s, 0, inf)*dt"}, "needs a factor in the lag"),
        ({"define": {"f(y)": "y*z"}}, r'f\(y\) = "y\*z": unknown name .z.'),
        ({"define": {"f(y)": "y"}, "dx": "f(x, x)*dt"}, "takes 1 argument"),
        ({"define": {"J": "J(t - 1)"}}, r"give that past before 0 under \[history\]"),
        ({"series": {"b": {"time": [0, 2, 1], "value": [1, 1, 1]}}}, "from 2 to 1"),
        ({"series": {"b": {"time": [0, 1], "value": [1]}}}, "each of the 2 times"),
        ({"top": 'calculus = "strat"'}, "unknown calculus"),
        ({"top": 'nonnegative = ["y"]'}, "unknown nonnegative state 'y'"),
    ],
)
def test_faulty_notation_is_refused_with_advice(tables, message):
    with pytest.raises(jd.JaxdelayError, match=message):
        model({"x": 1}, **{"dx": "-x*dt", **tables})


def test_an_integral_may_run_over_negative_lags():
    """Over the history x = t, it is the integral of s exp(s) from -2 to 0."""
    built = model({"x": "t"}, {"d": 2}, dx="integral(exp(s)*x(t + s), s, -d, 0)*dt")
    run = jd.simulate(built, t_end=0.5, dt=0.5, paths=1)
    assert run["x"][0, 1] == pytest.approx(0.5 * (3 * np.exp(-2) - 1))


def test_an_endless_integral_has_a_derivative_by_its_kernel():
    built = model({"x": 1}, {"r": 2}, dx="integral(exp(-r*s)*x(t - s), s, 0, inf)*dt")
    found = jd.sensitivity(built, "final(x)", t_end=0.5, dt=0.5)
    assert found["gradient"] == pytest.approx(-0.5 / 2**2, 1e-6)
