"""The accelerator's loop, run on the CPU beside the CPU's own loop.

The CPU's loop is the reference: other tests hold it to closed forms and plain NumPy.
"""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import SCHEMES, model
from jax import lax

import jaxdelay as jd
from jaxdelay.arrays.devices import precision
from jaxdelay.core import noise, ring
from jaxdelay.engines.protocol import Tile
from jaxdelay.engines.xla.accelerator import OnAccelerator
from jaxdelay.engines.xla.cpu import OnCpu
from jaxdelay.engines.xla.idioms import AcceleratorIdioms
from jaxdelay.engines.xla.one_function import primitives
from jaxdelay.engines.xla.scalars import WithPackedScalars
from jaxdelay.ensemble.kernel import Method
from jaxdelay.ensemble.measure import Control, Lanes, measure
from jaxdelay.ensemble.passes import Pass
from jaxdelay.ensemble.schedule import schedule
from jaxdelay.ensemble.statistics import compile_statistics
from jaxdelay.fitting.building import build_problem
from jaxdelay.run.planning import plan_for
from jaxdelay.run.resolve import resolve

slow = pytest.mark.slow


class InFours(AcceleratorIdioms):
    def most_unrolled(self, equations, reversible=False):
        return min(super().most_unrolled(equations, reversible), 4)


@dataclass(frozen=True)
class ShortBlocks(OnAccelerator):
    """The same loop in blocks of four steps, which compile quickly."""

    def idioms(self, transformed=True):
        return InFours()


CARD = OnAccelerator(memory=2**33, devices=1)
QUICK = ShortBlocks(memory=2**33, devices=1)
TILE = Tile(3, 2)
DT = 0.01
# Delays of no steps, part of one, less than a block, and more than any block.
DELAYS = {"tau": np.array([0, 0.004, 0.025, 0.03, 0.237])}
PASTS = {
    "lag": "x(t - tau)",
    "moving with time": "x(t - tau*sin(9*t)^2)",
    "moving with the state": "x(t - tau/(1 + x^2))",
    "sliding": "integral(x(t - s), s, 0, tau)",
    "kernel": "integral(exp(-s^2)*x(t - s), s, 0, tau)",
    "fading": "integral(exp(-s)*x(t - s), s, 0, tau)",
}


def delayed(past="lag", tau=0.025):
    return model(
        {"x": "1 + t"},
        {"a": 2, "tau": tau},
        dx=f"(1 - x*a*{PASTS[past]})*dt + 0.3*x*dW",
        run={"t_end": 0.53, "dt": DT},
    )


def use(monkeypatch, engine):
    monkeypatch.setattr("jaxdelay.engines.readiness.obstacle", lambda: "not wanted")
    users = ["engines", "run.planning", "run.solve"]
    users += [
        "fitting.problem",
        "fitting.methods",
        "fitting.particles",
        "fitting.likelihood",
    ]
    for module in users:
        monkeypatch.setattr(f"jaxdelay.{module}.current_engine", lambda: engine)


def assert_alike(monkeypatch, compute, engine=QUICK):
    """The two loops round differently, by a few epsilons at each of some 100 steps."""
    results = []
    for each in (OnCpu(), engine):
        use(monkeypatch, each)
        results.append(jax.tree.leaves(compute()))
    assert results[0]
    for expected, found in zip(*results, strict=True):
        assert np.isfinite(expected).all()
        np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-12)


def pass_of(built, points, texts=("mean(x)", "max(x)"), stride=None, **options):
    method = Method(**options.pop("method", {}))
    run = resolve(built, {"precision": "float64", **options})
    named = {f"s{index}": text for index, text in enumerate(texts)}
    _, statistics = compile_statistics(run.model, named)
    return Pass.of(run, statistics, points, stride, method)


def measuring(built, points, *args, **options):
    def compute():
        work = pass_of(built, points, *args, **options)
        return measure(work, Lanes(points, range(2), TILE), Control())

    return compute


@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_scheme_with_swept_delays(monkeypatch, scheme):
    assert_alike(monkeypatch, measuring(delayed(), DELAYS, scheme=scheme))


@pytest.mark.parametrize("scheme", ["euler", pytest.param("heun", marks=slow)])
@pytest.mark.parametrize(
    "past",
    [
        "moving with the state",
        "sliding",
        "kernel",
        pytest.param("moving with time", marks=slow),
        pytest.param("fading", marks=slow),
    ],
)
def test_moving_delays_and_integrals(monkeypatch, past, scheme):
    compute = measuring(delayed(past), DELAYS, scheme=scheme, max_delay=0.24)
    assert_alike(monkeypatch, compute)


@pytest.mark.parametrize("tau", [0.013, pytest.param(0.237, marks=slow)])
def test_a_shared_delay_in_blocks_of_full_length(monkeypatch, tau):
    points = {"a": np.array([1.0, 2.0])}
    assert_alike(monkeypatch, measuring(delayed(tau=tau), points), CARD)


@pytest.mark.parametrize("stride", [1, 7, pytest.param(6, marks=slow)])
def test_curves_with_odd_strides_and_a_burn_in(monkeypatch, stride):
    texts = ("curve(x)", "var(x(t - tau))")
    compute = measuring(delayed(), DELAYS, texts, stride, burn_in=0.17)
    assert_alike(monkeypatch, compute)


def test_forward_derivatives_over_several_calls(monkeypatch):
    engine = replace(QUICK, work_per_call=1)
    options = {"t_end": 1.51, "burn_in": 0.17, "method": {"wrt": ("a", "tau")}}
    work = pass_of(delayed(), DELAYS, **options)
    assert len(schedule(work, ("tau",), TILE, engine).calls) > 2
    assert_alike(monkeypatch, measuring(delayed(), DELAYS, **options), engine)


@pytest.mark.parametrize("past", ["lag", pytest.param("sliding", marks=slow)])
def test_reverse_derivatives(monkeypatch, past):
    method = {"wrt": ("a", "tau"), "reverse": True}
    compute = measuring(delayed(past), DELAYS, ["mean(x)"], method=method)
    assert_alike(monkeypatch, compute)


@slow
def test_noise_from_a_finer_run(monkeypatch):
    assert_alike(monkeypatch, measuring(delayed(), DELAYS, method={"refine": 4}))


@slow
def test_the_invasion_rate(monkeypatch):
    def compute():
        options = {"t_end": 10, "dt": 0.05, "paths": 2, "precision": "float64"}
        with pytest.warns(jd.JaxdelayWarning):  # so short a run has not settled
            result = jd.sweep("svir", {"beta1": [14]}, "invasion_rate()", **options)
        return [variable.values for variable in result.data_vars.values()]

    assert_alike(monkeypatch, compute)


def test_one_path_that_the_caller_maps_and_shards(monkeypatch, x64):
    def path(a):
        return jd.solve(delayed(), {"a": a}, jax.random.key(1), save_every=0.07).ys

    def compute():
        mesh = jax.sharding.Mesh(jax.devices()[:1], ("a",))
        split = jax.sharding.PartitionSpec("a")
        paths = jax.shard_map(
            jax.vmap(path), mesh=mesh, in_specs=split, out_specs=split
        )
        return jax.jit(paths)(jnp.array([1.0, 2.0]))

    assert_alike(monkeypatch, compute)


def filter_problem(times):
    data = pd.DataFrame({"time": times, "y": 1.0}).set_index("time")
    observe, options = {"y": "normal(x, 0.2)"}, {"precision": "float64"}
    problem = build_problem(delayed(), data, observe, ["a"], None, 0, options)
    return problem.with_particles(32)


@pytest.mark.parametrize(
    ("times", "waits"),
    [
        ([0.07, 0.125, 0.128, 0.23], False),
        ([0.9, 0.91, 0.92, 0.93, 0.95], True),  # one gap dwarfs the others
    ],
)
def test_the_particle_filter(monkeypatch, times, waits):
    words = noise.seed_words(3)
    assert_alike(monkeypatch, lambda: filter_problem(times).evaluate({}, words))
    problem = filter_problem(times)
    with precision("float64"):
        traced = jax.make_jaxpr(problem.kernel)(*problem.arguments({}, words))
    assert ("while" in primitives(traced.jaxpr)) == waits


@pytest.mark.parametrize(
    "method", [{}, {"wrt": ("a",)}, {"wrt": ("a",), "reverse": True}]
)
def test_every_loop_has_a_fixed_length(monkeypatch, method):
    class Traced(Exception):
        pass

    def trace(self, kernel, *args):
        raise Traced(set(primitives(jax.make_jaxpr(kernel)(*args).jaxpr)))

    monkeypatch.setattr(ShortBlocks, "run", trace)
    use(monkeypatch, QUICK)
    with pytest.raises(Traced) as caught:
        measuring(delayed(), DELAYS, ["mean(x)"], method=method)()
    (used,) = caught.value.args
    assert "scan" in used and not used & {"while", "cond"}


@pytest.mark.parametrize("start", [4, 7])
def test_seeds_keep_their_noise_to_the_last_bit(start):
    def draws(engine):
        plan = replace(
            plan_for(resolve("svir", {"precision": "float32"})), idioms=engine.idioms()
        )

        def block(words, first):
            paths = jnp.arange(5, dtype=jnp.uint32)
            increments = noise.brownian(plan, words, paths)(first, 3)
            return [increments(offset) for offset in range(3)]

        return jax.tree.leaves(jax.jit(block)(noise.seed_words(9), np.int32(start)))

    np.testing.assert_array_equal(draws(CARD), draws(OnCpu()))


@pytest.mark.parametrize("length", [2, 5, 9])
@pytest.mark.parametrize("count", [0, 3, 6])
def test_writing_rows_at_once_is_writing_them_in_turn(length, count):
    expected, rows = -np.ones(length, np.float32), np.arange(6, dtype=np.float32)
    found = ring.write_rows(jnp.array(expected), jnp.int32(7), rows, count)
    for offset in range(count):
        expected[(7 + offset) % length] = rows[offset]
    np.testing.assert_array_equal(found, expected)


def test_packing_tells_apart_scalars_that_look_alike():
    def kernel(m, lanes):
        def body(total, n):
            integers = [n - m, m - n, (n + 1) - (m + 1), n + n - m, n - n, n == m]
            integers += [n + 1 == m, n == m + 1, (n + 1) * m]
            return total, jnp.stack([total + value for value in integers])

        return lax.scan(body, lanes, jnp.arange(4))[1]

    arguments = np.int32(2), np.float32([0, 0.5])
    found = jax.jit(WithPackedScalars(kernel))(*arguments)
    np.testing.assert_array_equal(found, kernel(*arguments))


@pytest.mark.parametrize("demography", ["none", pytest.param("counts", marks=slow)])
def test_events_and_queues(monkeypatch, demography):
    built = model(
        {"X": 5},
        flows={
            "enter": {"to": "X", "rate": 40},
            "leave": {"from": "X", "delay": 0.065},
        },
        events={"more": {"every": 0.11, "set": {"X": "X + 3"}}},
        run={"t_end": 0.53, "dt": DT, "save_every": 0.07, "demography": demography},
    )
    expected = jd.simulate(built, paths=3)
    use(monkeypatch, QUICK)
    found = jd.simulate(built, paths=3, engine="xla")
    np.testing.assert_allclose(found["leave"], expected["leave"], 1e-12)
