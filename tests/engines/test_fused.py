"""The fused engine against the XLA engine, which is the reference."""

import json
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import SCHEMES, model
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import jaxdelay as jd
from jaxdelay import cli
from jaxdelay.engines import Offer
from jaxdelay.engines.fused import machine, readiness
from jaxdelay.ensemble import calls

pytestmark = [
    pytest.mark.skipif(bool(Offer.here().obstacle), reason="no fused engine"),
    pytest.mark.filterwarnings("ignore::jaxdelay.JaxdelayWarning"),
]

ROUNDING = {"float64": 1e-10, "float32": 2e-4}
RUN = {"t_end": 3, "dt": 0.05, "progress": False}
SIS = model(
    {"S": 0.9, "I": 0.1},
    {"beta": 2, "tau": 0.52, "sigma": 0.2},
    dS="(I(t - tau) - beta*S*I)*dt",
    dI="(beta*S*I - I(t - tau))*dt + sigma*I*dW",
)
TERMS = [
    "a*x*y/(1 + x^2)",
    "exp(-a*y)*x(t - tau)",
    "log(1 + y^2)",
    "sin(3*t)*y(t - 0.02)",
    "abs(x)^0.97",
    "tanh(x - y)",
    "min(x, y)*(t > 1)",
    "x(t - 0.3 - 0.2*tanh(y))",
    "y(t - 0.4 - 0.3*sin(t))",
    "integral(x(t - s), s, 0.11, tau)",
    "integral(y(t - s)/(1 + a*s), s, 0, tau)",
]


def assert_engines_agree(job, *args, **options):
    fused, xla = (job(*args, engine=name, **options) for name in ("fused", "xla"))
    assert (fused.attrs["engine"], xla.attrs["engine"]) == ("fused", "xla")
    tolerance = ROUNDING[fused.attrs["precision"]]
    for name in xla.data_vars:
        np.testing.assert_allclose(
            fused[name], xla[name], tolerance, tolerance, err_msg=name
        )
    return fused


@settings(max_examples=5, derandomize=True, deadline=None, phases=[Phase.generate])
@given(
    terms=st.lists(st.sampled_from(TERMS), min_size=4, max_size=4, unique=True),
    scheme=st.sampled_from(SCHEMES),
    precision=st.sampled_from(list(ROUNDING)),
    shape=st.sampled_from([(1, 37), (3, 21), (19, 1), (21, 3)]),
    varied=st.sampled_from(["a", "tau"]),
)
def test_generated_models(terms, scheme, precision, shape, varied):
    built = model(
        {"x": "1 + 0.2*t", "y": 0.5},
        {"a": 0.7, "tau": 0.63},
        initial={"y": 0.8},
        dx=f"({terms[0]} + {terms[1]} - 3*x)*dt + 0.1*x*dW1",
        dy=f"({terms[2]} + {terms[3]} - 3*y)*dt + 0.1*y*dW1 + 0.05*sqrt(1 + x^2)*dW2",
    )
    points, paths = shape
    assert_engines_agree(
        jd.sweep,
        built,
        {varied: np.linspace(0.3, 0.9, points)},
        {"m": "mean(x)", "v": "var(y)", "top": "max(x*y)", "c": "curve(y)"},
        **RUN,
        scheme=scheme,
        precision=precision,
        paths=paths,
        max_delay=1,
        burn_in=0.35,
        save_every=0.75,
    )


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_the_noise_is_the_same_to_the_last_bit(precision):
    brownian = model({"x": 0, "y": 0}, dx="dW1", dy="dW2")
    options = {"t_end": 300, "dt": 1, "paths": 19, "precision": precision, "seed": 7}
    fused, xla = (jd.simulate(brownian, engine=e, **options) for e in ("fused", "xla"))
    np.testing.assert_array_equal(fused.to_dataarray(), xla.to_dataarray())


def test_one_long_path_has_the_noise_of_an_ensembles_first():
    brownian = model({"x": 0}, dx="dW")
    alone = jd.simulate(brownian, t_end=70_001, dt=1, paths=1, engine="fused")
    among = jd.simulate(brownian, t_end=70_001, dt=1, paths=2, engine="xla")
    np.testing.assert_array_equal(alone["x"][0], among["x"][0])


def test_a_sweep_that_takes_many_calls(monkeypatch):
    monkeypatch.setattr(calls, "_MOST_AHEAD", 50)
    stats = {"m": "mean(I)", "c": "curve(S)"}
    options = {"t_end": 10.05, "dt": 0.05, "burn_in": 0.15, "save_every": 3.35}
    assert_engines_agree(
        jd.sweep, SIS, {"tau": [0.1, 0.33]}, stats, paths=20, **options
    )


@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_derivatives(mode):
    vary = {"beta": [1.5, 2]}
    assert_engines_agree(
        jd.sensitivity,
        SIS,
        "mean(I)",
        ["tau", "sigma"],
        vary=vary,
        mode=mode,
        paths=9,
        **RUN,
    )


def test_reverse_mode_sees_the_same_noise_when_there_are_many_noises():
    kicks = " + ".join(f"s*x*dW{number}" for number in range(9))
    built = model({"x": 1}, {"s": 0.1}, dx=f"-x*dt + {kicks}")
    plain = jd.sweep(built, None, {"last": "final(x)"}, paths=16, **RUN)
    reverse = jd.sensitivity(built, "final(x)", "s", mode="reverse", paths=16, **RUN)
    assert float(reverse["value"]) == pytest.approx(float(plain["last"]), rel=1e-13)


def test_the_callers_increments():
    increments = {"dW": np.random.default_rng(0).normal(0, 0.2, (5, 60))}
    assert_engines_agree(jd.simulate, SIS, increments=increments, **RUN)


@pytest.mark.parametrize("delay", ["1e30*y", "-1e30*y", "1/(y - y)", "log(-y)"])
def test_a_wild_delay_gives_nan_and_reads_nothing_outside_the_ring(delay):
    built = model({"x": 1, "y": 1}, dx=f"-x(t - ({delay}))*dt", dy="0.1*y*dW")
    run = assert_engines_agree(jd.simulate, built, max_delay=1, paths=5, **RUN)
    assert run["diverged"].all()


def test_paths_that_overflow():
    built = model({"x": 1}, dx="(x^3 - x)*dt + x*dW")
    fused, xla = (
        jd.simulate(built, engine=e, paths=99, **RUN) for e in ("fused", "xla")
    )
    assert 0 < xla["diverged"].sum() < 99
    np.testing.assert_array_equal(fused["diverged"], xla["diverged"])
    np.testing.assert_array_equal(np.isnan(fused["x"]), np.isnan(xla["x"]))


def test_the_particle_filter():
    data = jd.simulate(SIS, paths=1, save_every=0.25, **RUN).isel(path=0)[["I"]]
    frame, observe = data.to_dataframe()[["I"]], {"I": "normal(I, 0.1)"}
    fused, xla = (
        jd.log_likelihood(SIS, frame, observe, particles=101, dt=0.04, engine=engine)
        for engine in ("fused", "xla")
    )
    assert fused == pytest.approx(xla, rel=1e-9)


def sorted_drift(t, x, past, p):
    return {"x": -jnp.sort(jnp.stack([x["x"], 2 * x["x"]]))[0]}


def test_a_step_that_cannot_be_compiled_runs_on_xla():
    built = jd.Model(history={"x": 1.0}, drift=sorted_drift)
    run = jd.simulate(built, **RUN)
    assert run.attrs["engine"] == "xla"
    assert float(run["x"][0, -1]) == pytest.approx(0.95**60)  # Euler's recurrence
    with pytest.raises(jd.JaxdelayError, match="cannot compile the operation sort"):
        jd.simulate(built, engine="fused", **RUN)


def test_jobs_that_need_xla_say_so():
    with pytest.raises(jd.JaxdelayError, match="grad and vmap"):
        jd.solve(SIS, None, jax.random.key(0), t_end=1, dt=0.1, engine="fused")
    with pytest.raises(jd.JaxdelayError, match="engine"):
        jd.simulate(SIS, engine="fast", **RUN)


def test_a_broken_llvmlite_leaves_the_work_to_xla(monkeypatch):
    def broken(*args):
        raise AttributeError("no such function")

    monkeypatch.setattr(readiness.Fused, "run", broken)
    monkeypatch.setattr(readiness, "_failure", readiness._failure.__wrapped__)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert jd.simulate(SIS, **RUN).attrs["engine"] == "xla"
    assert "no such function" in str(caught[0].message)


def test_a_store_resumes_on_the_engine_that_began_it(tmp_path, monkeypatch):
    def sweep(name, **more):
        store = tmp_path / name
        return jd.sweep(
            SIS, {"beta": [1, 2]}, {"m": "mean(I)"}, store=store, **RUN, **more
        )

    for engine in ("xla", "fused"):
        first = sweep(engine, engine=engine)
        (tmp_path / engine / "diverged" / "0").unlink()
        assert sweep(engine).identical(first)
        assert jd.load_result(tmp_path / engine).attrs["engine"] == engine
    with pytest.raises(jd.JaxdelayError, match="begun on the engine xla"):
        sweep("xla", engine="fused")

    (tmp_path / "fused" / "diverged" / "0").unlink()
    monkeypatch.setattr(machine, "obstacle", lambda: "llvmlite is missing")
    with pytest.raises(jd.JaxdelayError, match=r"begun on the fused.*llvmlite is"):
        sweep("fused")


def test_the_devices_command(capsys):
    assert cli.run(["devices", "--json"]) == 0
    checks = json.loads(capsys.readouterr().out)
    assert [check["engine"] for check in checks[:2]] == ["xla", "fused"]
    assert all(check["agrees"] and check["rate"] > 0 for check in checks[:2])


def test_a_likelihood_is_the_same_on_any_number_of_threads(monkeypatch):
    data = pd.DataFrame({"y": [0.2, 0.1]}, index=[1.0, 2.0])

    def on(threads):
        monkeypatch.setenv("JAXDELAY_THREADS", str(threads))
        return jd.log_likelihood("svir", data, {"y": "normal(I, 0.1)"}, particles=1601)

    assert on(1) == on(3)


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_a_large_array_runs_on_narrower_vectors_with_the_same_paths(precision):
    equation = {"dx[a]": "(x[a - 1](t - 0.2) - x[a])*dt + 0.1*x[a]*dW"}
    line = model({"x[g]": "g/3000"}, dimensions={"g": 3000}, **equation)
    options = {"t_end": 0.5, "dt": 0.1, "paths": 21, "precision": precision}
    fused, xla = (jd.simulate(line, engine=e, **options)["x"] for e in ("fused", "xla"))
    np.testing.assert_allclose(fused, xla, 1e-5)
