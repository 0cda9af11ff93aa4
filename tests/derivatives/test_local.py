import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import SCHEMES, assert_within, compilations, model

import jaxdelay as jd


@pytest.mark.parametrize(
    ("name", "preset", "params", "of", "expected", "se"),
    [
        (
            "hiv",
            "fig2",
            {},
            "mean(Ia)",
            [2.808, 0.2719, -0.393],
            [0.008, 0.0007, 0.002],
        ),
        (
            "hiv-delay",
            "persistence",
            {"lam": 0.2},
            "mean(Il)",
            [0.1796, 0.06646, -0.0029],
            [0.0002, 0.00005, 0.0004],
        ),
    ],
)
def test_checked_derivatives(name, preset, params, of, expected, se):
    options = {"params": params, "t_end": 100, "dt": 0.1, "burn_in": 50, "paths": 16384}
    result = jd.sensitivity(
        jd.load_model(name, preset), of, ["beta1", "beta2", "lam"], **options
    )
    assert_within(result["gradient"], result["gradient_se"], expected, se)


def test_the_kuechler_mensch_variance_and_its_derivatives():
    built = model(
        {"x": 0},
        {"k": 1, "tau": 0.7013, "sigma": 0.5},
        dx="-k*x(t - tau)*dt + sigma*dW",
    )

    def variance(k, tau, sigma):
        return sigma**2 * (1 + np.sin(k * tau)) / (2 * k * np.cos(k * tau))

    point = np.array([1, 0.7013, 0.5])
    slopes = np.array(
        [variance(*(point + 1e-20j * step)).imag * 1e20 for step in np.eye(3)]
    )
    result = jd.sensitivity(
        built, "mean(x^2)", scheme="heun", t_end=60, burn_in=20, dt=0.005, paths=1024
    )
    assert_within(result["value"], result["value_se"], variance(*point))
    assert_within(result["gradient"], result["gradient_se"], slopes)
    assert_within(
        result["elasticity"],
        result["elasticity_se"],
        slopes * point / variance(*point),
        1e-9,
    )
    assert (
        result["elasticity_se"].sel(parameter="sigma") < 1e-6
    )  # it is 2 on every path


POINTS = {
    "hiv": {"beta1": 0.3, "lam": 0.2},
    "hiv-delay": {"omega": 0.737, "lam": 0.2, "delta": 0.1},
    "svir": {"tau1": 0.737, "sigma3": 0.3, "beta1": 12},
    "sirs": {"h": 0.737, "sigma": 0.03, "beta": 0.1},
}
QUICK = {("hiv", "positive"), ("hiv-delay", "sstm"), ("sirs", "euler")}


@pytest.mark.filterwarnings("ignore:the true solution")
@pytest.mark.parametrize(
    ("name", "scheme"),
    [
        pytest.param(n, s, marks=() if (n, s) in QUICK else pytest.mark.slow)
        for n in POINTS
        for s in SCHEMES
    ],
)
def test_forward_reverse_and_differences_agree(name, scheme):
    built, point = jd.load_model(name), POINTS[name]
    options = {"scheme": scheme, "t_end": 2, "dt": 0.02, "paths": 4}
    forward, reverse = (
        jd.sensitivity(built, None, list(point), params=point, mode=m, **options)
        for m in ("forward", "reverse")
    )
    steps = 1e-6 * np.vstack([np.eye(len(point)), -np.eye(len(point))])
    table = pd.DataFrame(list(point.values()) + steps, columns=list(point))
    values = jd.sweep(built, table, {"v": forward.attrs["of"]}, **options)[
        "v"
    ].values.reshape(2, -1)
    np.testing.assert_allclose(
        forward["gradient"], (values[0] - values[1]) / 2e-6, rtol=1e-5
    )
    xr.testing.assert_allclose(forward, reverse, rtol=1e-7)


def test_curves_grids_stores_and_history_parameters():
    """x = x0 (1 - k dt)^n."""
    built = model({"x": "x0"}, {"k": 1, "x0": 2}, dx="-k*x*dt")
    result = jd.sensitivity(
        built,
        "curve(x)",
        ["k", "x0"],
        vary={"k": [1, 2, 3]},
        t_end=1,
        dt=0.1,
        store="s.zarr",
    )
    n, factor = np.arange(11), 1 - 0.1 * np.array([[1], [2], [3]])
    assert result["gradient"].dims == ("k", "parameter", "time")
    np.testing.assert_allclose(result["gradient"].sel(parameter="x0"), factor**n)
    np.testing.assert_allclose(
        xr.open_zarr("s.zarr")["gradient"].sel(parameter="k"),
        -0.2 * n * factor ** (n - 1),
    )


def test_on_the_grid_the_derivative_is_from_the_right_and_compiles_once():
    built = model({"x": "t^2"}, {"tau": 0.3}, dx="x(t - tau)*dt")
    with compilations() as seen:
        slopes = [
            jd.sensitivity(
                built, "final(x)", params={"tau": tau}, t_end=0.1, dt=0.1, max_delay=0.3
            )
            for tau in (0.3, 0.1)
        ]
    assert [float(result["gradient"][0]) for result in slopes] == pytest.approx(
        [0.16 - 0.09, 0.04 - 0.01]
    )
    assert len(seen) == 1


@pytest.mark.parametrize(
    ("scheme", "mode"),
    [("euler", "reverse"), ("positive", "reverse"), ("nsfd", "forward")],
)
def test_gradients_at_zero_infection_are_finite(scheme, mode):
    built = model(
        {"S": 1, "I": 0},
        {"b": 2, "s": 0.3},
        dS="(b - S - S*I)*dt",
        dI="(b*S*I - I^1.5)*dt + s*sqrt(I)*dW",
    )
    result = jd.sensitivity(
        built, "final(S + I)", scheme=scheme, mode=mode, t_end=1, dt=0.01, paths=2
    )
    np.testing.assert_allclose(result["gradient"], [1 - np.exp(-1), 0], atol=0.01)


def test_the_invasion_rate_has_a_gradient():
    built = model(
        {"I": 1},
        {"a": 1, "sigma": 0.5},
        top='infected = ["I"]',
        dI="a*I*dt + sigma*I*dW",
    )
    result = jd.sensitivity(built, "invasion_rate()", t_end=40, dt=0.01)
    assert_within(result["gradient"], result["gradient_se"], [1, -0.5], 0.001)


@pytest.mark.parametrize(
    ("drift", "of", "message"),
    [
        ("-a*x", "final(x < 1e-6)", "invasion_rate"),
        ("where(t < a, 1, 0)", "mean(x)", "a is inside a comparison"),
        ("where(x > 2, 0, a)", "mean(x)", "switches on the state x"),
        ("-a*x", None, "names no infected states"),
    ],
)
def test_meaningless_derivatives_are_refused(drift, of, message):
    with pytest.raises(jd.JaxdelayError, match=message):
        jd.sensitivity(
            model({"x": 1}, {"a": 1}, dx=f"({drift})*dt"), of, t_end=2, dt=0.1
        )


def test_a_gradient_that_few_paths_dominate_draws_a_warning():
    built = model({"I": 1}, {"a": 0.1}, dI="a*I*dt + I*dW")
    with pytest.warns(jd.JaxdelayWarning, match="few paths dominate"):
        jd.sensitivity(built, "final(I)", t_end=30, dt=0.01)


def test_sobol_indices_of_the_ishigami_function():
    built = model(
        {"y": 0},
        dict.fromkeys("abc", 0),
        dy="(sin(a) + 7*sin(b)^2 + 0.1*c^4*sin(a))*dt",
    )
    result = jd.global_sensitivity(
        built,
        dict.fromkeys("abc", (-np.pi, np.pi)),
        "final(y)",
        points=8192,
        t_end=1,
        dt=1,
    )
    v1, v2, v13 = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225
    for name, parts in (
        ("first_order", [v1, v2, 0]),
        ("total_order", [v1 + v13, v2, v13]),
    ):
        exact = np.array(parts) / (v1 + v2 + v13)
        np.testing.assert_allclose(result[name], exact, atol=0.01)
        assert (result[f"{name}_low"] < exact).all() and (
            exact < result[f"{name}_high"]
        ).all()


def test_morris_and_prcc_of_a_linear_function():
    built, ranges = (
        model({"y": 0}, dict.fromkeys("abc", 0), dy="(3*a - b)*dt"),
        dict.fromkeys("abc", (0, 1)),
    )
    morris = jd.global_sensitivity(
        built, ranges, "final(y)", method="morris", t_end=1, dt=1
    )
    np.testing.assert_allclose(
        [morris["mu"], morris["mu_star"]], [[3, -1, 0], [3, 1, 0]], atol=1e-12
    )
    prcc = jd.global_sensitivity(
        built, ranges, "final(y)", method="prcc", t_end=1, dt=1
    )
    table = jd.sample(ranges, 512).assign(y=lambda rows: 3 * rows["a"] - rows["b"])
    inverse = np.linalg.inv(table.corr("spearman"))
    np.testing.assert_allclose(
        prcc["prcc"], -inverse[3, :3] / np.sqrt(inverse[3, 3] * np.diag(inverse)[:3])
    )
    assert prcc["prcc_low"][2] < 0 < prcc["prcc_high"][2]
