"""The caller's JAX settings change no result."""

import contextlib
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import model

import jaxdelay as jd

CONTACTS = np.array([[0.6, 0.2], [0.2, 0.4]])
DATA = pd.DataFrame({"time": [0.5, 1.0], "seen": [1.0, 2.0]}).set_index("time")
OBSERVE = {"seen": "poisson(10*I)"}
STRICT = {
    "jax_numpy_rank_promotion": "raise",
    "jax_numpy_dtype_promotion": "strict",
    "jax_default_matmul_precision": "bfloat16",
    "jax_transfer_guard": "disallow",
    "jax_debug_nans": True,
    "jax_debug_infs": True,
}


@contextlib.contextmanager
def settings(values):
    """Set for the whole process, as a program does, so that worker threads see them."""
    before = {name: jax.config.values[name] for name in values}
    try:
        for name, value in values.items():
            jax.config.update(name, value)
        yield
    finally:
        for name, value in before.items():
            jax.config.update(name, value)


def two_groups(precisions):
    """A new model, which shares no kernel. It notes the precision of its products."""

    def drift(t, x, past, p):
        infected = jnp.stack([past["old"] + past["recent"], x["J"]])
        is_dry_run = type(x) is not dict  # which checks the form, and computes nothing
        if not is_dry_run:
            precisions.append(jax.default_matmul_precision.value)
        force = p["beta"] * (CONTACTS @ infected)
        return {"I": force[0] * (1 - x["I"]) - x["I"], "J": force[1] - x["J"]}

    return jd.Model(
        parameters={"beta": 1.0, "tau": 0.25},
        history={"I": 0.1, "J": 0.1},
        delays={
            "old": jd.Lag("I", "tau"),
            "recent": jd.Window("I", 0, 0.3, kernel=lambda s, p: jnp.exp(-s)),
        },
        drift=drift,
        diffusion=lambda t, x, past, p: {"dW": {"I": 0.1 * x["I"]}},
        infected=["I", "J"],
        run={"t_end": 1, "dt": 0.1},
    )


def solved(model):
    def last(beta):
        return jd.solve(model, {"beta": beta}, jax.random.key(0)).ys["I"][-1]

    with jax.transfer_guard("allow"):  # `solve` leaves transfers to its caller
        return np.array([last(1.0), *jax.value_and_grad(last)(1.0)])


JOBS = {
    "sweep": lambda model: jd.sweep(model, {"tau": [0.1, 0.2]}, precision="float32"),
    "solve": solved,
    "log_likelihood": lambda model: jd.log_likelihood(model, DATA, OBSERVE),
}
MORE_JOBS = {
    "simulate": lambda model: jd.simulate(model, scheme="positive"),
    "invasion": lambda model: jd.sweep(model, stats="invasion_rate()"),
    "forward": lambda model: jd.sensitivity(model, mode="forward"),
    "reverse": lambda model: jd.sensitivity(model, mode="reverse"),
    "convergence": lambda model: jd.convergence(model),
    "analyze": lambda model: repr(jd.analyze(model)),
    "fit": lambda model: jd.fit(model, DATA, OBSERVE, ["beta"]).estimates,
}


@pytest.mark.filterwarnings("ignore::jaxdelay.JaxdelayWarning")
@pytest.mark.parametrize(
    "name", [*JOBS, *(pytest.param(name, marks=pytest.mark.slow) for name in MORE_JOBS)]
)
def test_a_job_ignores_strict_settings_and_keeps_full_precision(name):
    job, precisions = (JOBS | MORE_JOBS)[name], []
    model = two_groups(precisions)
    with settings(STRICT):
        result = job(model)
        assert jax.numpy_rank_promotion.value == "raise"
    assert set(precisions) == {"highest"}
    if isinstance(result, xr.Dataset):
        xr.testing.assert_identical(result, job(model))
    else:
        np.testing.assert_equal(result, job(model))


def test_the_product_that_solve_hands_to_the_compiler_is_at_the_highest_precision():
    model = two_groups([])
    path = jax.jit(lambda key: jd.solve(model, {}, key).ys["I"])
    with jax.default_matmul_precision("bfloat16"):
        lines = path.lower(jax.random.key(0)).as_text().splitlines()
    products = [line for line in lines if "dot_general" in line]
    assert products and all("HIGHEST, HIGHEST" in line for line in products)


def test_solve_gives_the_same_path_with_jit_disabled():
    model = two_groups([])
    with jax.disable_jit():
        path = jd.solve(model, {}, jax.random.key(0)).ys["I"]
    np.testing.assert_array_equal(path, jd.solve(model, {}, jax.random.key(0)).ys["I"])


@dataclasses.dataclass
class Times:
    factor: float

    def __call__(self, *args):
        return self.factor * args[-1]["k"]


@dataclasses.dataclass
class Decay:
    rate: float

    def __call__(self, t, x, past, p):
        return {"x": -self.rate * past["old"] + past["recent"]}


def test_plain_dataclasses_serve_as_functions():
    """Until t = 1, x' = -rate * 2 + 0.5 * 3 from x = 2."""
    drift = Decay(1.0)
    for rate in (1.0, 3.0):
        drift.rate = rate
        model = jd.Model(
            parameters={"k": 1.0},
            history={"x": Times(2)},
            delays={
                "old": jd.Lag("x", Times(1)),
                "recent": jd.Window(Times(3), 0, 1, kernel=Times(0.5)),
            },
            drift=drift,
            thresholds={"R": Times(7)},
        )
        result = jd.sweep(model, stats="final(x)", t_end=1, dt=0.25)
        assert result["final_x"] == pytest.approx(2 - 2 * rate + 1.5)
        assert result["R"] == 7


def test_a_likelihood_and_its_gradient_work_without_rank_promotion():
    """For a normal of mean 2 k and sd 1 at 3, the slope in k is 2 (3 - 2 k)."""
    line = model({"x": 0}, {"k": 1}, dx="k*dt", run={"dt": 0.5})
    data = pd.DataFrame({"y": [3.0]}, index=pd.Index([2.0], name="time"))
    with jax.numpy_rank_promotion("raise"):
        function = jd.likelihood_function(line, data, {"y": "normal(x, 1)"}, ["k"])
        assert jax.grad(function)({"k": 1.0})["k"] == pytest.approx(2)
