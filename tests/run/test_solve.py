import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import model

import jaxdelay as jd

KEY = jax.random.key(5)
TEXT = model(
    {"x": "1 + t"},
    {"k": 1.0, "tau": 0.83, "sigma": 0.5},
    dx="(-k*x(t - tau) - integral(x(t - s), s, 0, 0.55))*dt + sigma*dW",
    run={"dt": 0.1, "t_end": 6},
)
PYTHON = jd.Model(
    parameters=dict(TEXT.parameters),
    history={"x": lambda t, p: 1 + t},
    delays={"old": jd.Lag("x", "tau"), "recent": jd.Window("x", 0, 0.55)},
    drift=lambda t, x, past, p: {
        "x": -jnp.array([p["k"], 1]) @ jnp.array([past["old"], past["recent"]])
    },
    diffusion=lambda t, x, past, p: {"dW": {"x": p["sigma"]}},
    run={"dt": 0.1, "t_end": 6},
)

pytestmark = pytest.mark.usefixtures("x64")


def test_solve_gives_a_path_of_simulate_for_either_kind_of_model():
    run = jd.simulate(PYTHON, seed=5, paths=300)
    paths = jax.jit(jax.vmap(lambda path: jd.solve(TEXT, {}, KEY, path=path).ys["x"]))(
        jnp.array([0, 3, 299])
    )
    np.testing.assert_allclose(paths, run["x"][[0, 3, 299]], rtol=0, atol=1e-13)
    np.testing.assert_allclose(jd.solve(TEXT, {}, KEY).ts, run["time"], rtol=1e-14)


def test_save_every_does_not_change_the_path():
    whole, sparse = jd.solve(TEXT, {}, KEY), jd.solve(TEXT, {}, KEY, save_every=0.7)
    np.testing.assert_allclose(sparse.ts, [*np.arange(9) * 0.7, 6])
    np.testing.assert_allclose(
        sparse.ys["x"], whole.ys["x"][np.r_[0:60:7, 60]], rtol=0, atol=1e-13
    )


def test_a_continued_run_equals_one_long_run():
    first = jd.solve(TEXT, {}, KEY, t_end=0.3)
    second = jax.jit(lambda state: jd.solve(TEXT, {}, KEY, state=state))(first.state)
    np.testing.assert_allclose(
        second.ys["x"], jd.solve(TEXT, {}, KEY).ys["x"][3:], rtol=0, atol=1e-13
    )
    assert second.ts[0] == pytest.approx(0.3)
    for options, message in [
        ({"dt": 0.05}, "dt = 0.1"),
        ({"t_end": 0.3}, "later"),
        ({"max_delay": 3}, "too short"),
    ]:
        with pytest.raises(jd.JaxdelayError, match=message):
            jd.solve(TEXT, {}, KEY, state=first.state, **options)


@pytest.mark.slow
def test_both_modes_of_autodiff_match_differences():
    def last(p):
        return jd.solve(TEXT, p, KEY, max_delay=1, save_every=6).ys["x"][-1]

    p = dict(TEXT.parameters)
    reverse, forward = jax.grad(last)(p), jax.jacfwd(last)(p)
    for name, value in p.items():
        difference = (
            last(p | {name: value + 1e-6}) - last(p | {name: value - 1e-6})
        ) / 2e-6
        np.testing.assert_allclose(
            [reverse[name], forward[name]], difference, rtol=1e-6
        )


def test_the_gradient_in_a_delay_across_a_jump():
    jump = model({"u": 0}, {"tau": 1}, du="-u(t - tau)*dt", initial={"u": 1})
    for scheme in ("euler", "heun"):
        options = {"t_end": 1.5, "dt": 0.01, "max_delay": 1, "scheme": scheme}
        assert jax.grad(
            lambda tau, options=options: jd.solve(jump, {"tau": tau}, **options).ys[
                "u"
            ][-1]
        )(1.0) == pytest.approx(1)


def test_a_parameter_in_a_comparison_is_refused_and_the_others_are_not():
    lock = model({"x": 0}, {"t_lock": 1, "a": 2}, dx="where(t < t_lock, a, 0)*dt")

    def last(t_lock, a):
        return jd.solve(lock, {"t_lock": t_lock, "a": a}, t_end=2, dt=0.125).ys["x"][-1]

    assert jax.jit(jax.grad(last, 1))(1.0, 2.0) == 1
    with pytest.raises(jd.JaxdelayError, match="t_lock is inside a comparison"):
        jax.grad(last)(1.0, 2.0)


def test_solve_follows_the_callers_precision():
    with jax.enable_x64(False):
        assert jd.solve(TEXT, {}, KEY).ys["x"].dtype == jnp.float32


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"drift": lambda t, x, past, p: {"x": p["kk"]}},
            "unknown parameter 'kk'. Did you mean 'k'",
        ),
        ({"drift": lambda t, x, past, p: {"X": 0}}, "Did you mean 'x'"),
        ({"drift": lambda t, x, past, p: {}}, "nothing for the state 'x'"),
        ({"drift": lambda t, x, past, p: {"x": 1 if x["x"] > 0 else 0}}, "jnp.where"),
        ({"drift": lambda t, x: {"x": 0}}, r"called as f\(t, x, past, p\)"),
        ({"drift": lambda t, x, past, p: {"x": jnp.ones(2)}}, "scalars"),
        ({"diffusion": lambda t, x, past, p: {"x": 1.0}}, "{noise: {state: value}}"),
        ({"delays": {"old": jd.Lag("x", "tua")}}, "unknown parameter"),
        ({"parameters": {"k": float("nan")}}, "finite"),
        ({"history": {"time": 0}}, "used by results"),
    ],
)
def test_mistakes_in_a_python_model_are_named(change, message):
    base = {
        "history": {"x": 0},
        "parameters": {"k": 1},
        "drift": lambda t, x, past, p: {"x": 0},
    }
    with pytest.raises(jd.JaxdelayError, match=message):
        jd.Model(**base | change)
