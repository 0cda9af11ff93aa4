"""Statistics of times, quantiles over paths, and logarithmic ranges."""

import json

import numpy as np
import pytest
from helpers import model

import jaxdelay as jd
from jaxdelay.cli import run as run_command

WALK = {"history": {"x": 0}, "parameters": {"a": 0.2}, "dx": "a*dt + dW"}
RUN = {"t_end": 4, "dt": 0.25, "paths": 300}


def test_statistics_of_times_and_their_quantiles_are_those_of_the_paths():
    paths = jd.simulate(model(**WALK), **RUN)["x"].sel(time=slice(1, None))
    x, t = paths.values, paths["time"].values
    expected = {
        "total(x)": np.trapezoid(x, t),
        "at(x, 2.1)": [np.interp(2.1, t, path) for path in x],
        "at(x, 5*a)": x[:, 0],
        "time_of_max(x)": t[x.argmax(1)],
        "first_time(x > 1.5)": np.where((x > 1.5).any(1), t[(x > 1.5).argmax(1)], 4),
    }
    stats = {f"s{k}": text for k, text in enumerate(expected)}
    levels = [0.05, 0.5, 1]
    result = jd.sweep(model(**WALK), stats=stats, quantiles=levels, burn_in=1, **RUN)
    for name, text in stats.items():
        assert float(result[name]) == pytest.approx(np.mean(expected[text]), 1e-12)
        quantiles = np.quantile(expected[text], levels)
        np.testing.assert_allclose(result[f"{name}_quantile"], quantiles, 1e-12)


def test_quantiles_of_a_curve_span_the_units_and_reach_a_store():
    options = RUN | {"paths": 70_000, "dt": 0.005, "save_every": 2}
    paths = jd.simulate(model(**WALK), **options)["x"]
    result = jd.sweep(
        model(**WALK), None, {"x": "curve(x)"}, quantiles=0.9, store="s", **options
    )
    assert result["x_quantile"].dims == ("quantile", "time")
    np.testing.assert_allclose(
        result["x_quantile"][0], paths.quantile(0.9, "path"), 1e-12
    )


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (lambda m: jd.sweep(m, stats="at(x, 5)", **RUN), "asks for the time 5, and"),
        (lambda m: jd.sweep(m, stats="at(x, t)", **RUN), "use only parameters"),
        (lambda m: jd.sweep(m, quantiles=[5, 95], **RUN), "between 0 and 1, not 5"),
        (lambda m: jd.sensitivity(m, "time_of_max(x)", **RUN), "moves by whole steps"),
        (lambda m: jd.sensitivity(m, "at(x, a)", **RUN), "a moves the time"),
        (lambda m: jd.sweep(m, {"a": (1, 9, "log")}, **RUN), "needs its count"),
        (lambda m: jd.sample({"a": (0, 9, "log")}, 4), "must be above 0"),
        (lambda m: jd.simulate(m, keep=["dx"], **RUN), "unknown state or definition"),
    ],
)
def test_what_has_no_meaning_is_refused(job, message):
    with pytest.raises(jd.JaxdelayError, match=message):
        job(model(**WALK))


def test_a_logarithmic_range_is_even_in_its_decades(capsys):
    points = jd.sample({"k": (1e-6, 1e-2, "log")}, 400)["k"]
    assert np.histogram(np.log10(points), 4, (-6, -2))[0].tolist() == [100] * 4
    flags = [
        "--vary",
        "lam=1e-3:1e-1:3:log",
        "--t-end",
        "0.1",
        "--paths",
        "2",
        "--json",
    ]
    assert run_command(["sweep", "hiv", *flags]) == 0
    values = json.loads(capsys.readouterr().out)["coords"]["lam"]
    assert values == pytest.approx([1e-3, 1e-2, 1e-1])


def test_global_indices_follow_a_logarithmic_range():
    """log(a) and b are uniform, with variances 4/12 and 1/12."""
    built = model({"x": "log(a) + b"}, {"a": 1, "b": 0}, dx="0")
    ranges = {"a": (1, np.e**2, "log"), "b": (0, 1)}
    result = jd.global_sensitivity(built, ranges, "final(x)", t_end=1, dt=1)
    np.testing.assert_allclose(result["first_order"], [0.8, 0.2], atol=0.01)
