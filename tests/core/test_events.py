"""Events, jumps and regimes, against closed forms and plain recurrences."""

import math

import jax
import numpy as np
import pytest
from helpers import SCHEMES, assert_within, model
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

import jaxdelay as jd


def counter(timing, **parameters):
    events = {"tick": {**timing, "set": {"n": "n + 1"}}}
    return model({"n": 0}, parameters, events=events)


def pulsed():
    return model(
        {"S": 1, "I": 1e-9},
        top='infected = ["I"]',
        dS="0.1*(1 - S)*dt",
        dI="(1.2*S - 0.5)*I*dt",
        events={"halving": {"every": 2, "set": {"S": "S/2"}}},
    )


def with_jumps():
    return model(
        {"I": 1},
        {"nu": 1, "c": 0.5},
        top='infected = ["I"]',
        jumps={"dJ": {"rate": "nu", "compensated": True}},
        dI="I*(0.1*dt + 0.2*dW - c*dJ)",
    )


def with_regimes():
    return model(
        {"I": 1},
        {"r[weather]": [-0.4, 0.3], "up": 0.6},
        top='infected = ["I"]',
        regimes={"weather": {"rates": [[0, "up"], [0.9, 0]], "labels": ["dry", "wet"]}},
        dI="r[weather]*I*dt",
    )


def one(built, stat, **options):
    result = jd.sweep(built, None, {"s": stat}, **options)
    return float(result["s"]), float(result["s_se"])


@pytest.mark.parametrize("scheme", SCHEMES)
def test_pulses_give_the_mean_of_the_periodic_solution(scheme):
    """S rises from a to 2 a over a period, so a = (1 - q)/(2 - q), with q = e^-0.2."""
    q = math.exp(-0.2)
    expected = 1 - (1 - (1 - q) / (2 - q)) * (1 - q) / 0.2
    options = {"t_end": 80, "burn_in": 40, "dt": 0.001, "scheme": scheme}
    assert expected == pytest.approx(0.232735, abs=1e-6)
    assert one(pulsed(), "mean(S)", **options)[0] == pytest.approx(expected, abs=2e-4)


def test_the_invasion_rate_under_pulses():
    report = jd.analyze(pulsed())
    assert report["invasion_rate"]["value"] == pytest.approx(-0.220718, abs=1e-4)
    assert report["verdict"] == "dies out" and not report["equilibria"]


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    st.integers(10, 400), st.integers(0, 300), st.sampled_from(["float32", "float64"])
)
def test_a_regular_event_acts_at_the_first_step_at_or_after_its_time(T, t0, precision):
    """The times are in hundredths, so that integers give the answer."""
    built = counter({"every": "T", "start": "t0"}, T=1, t0=1)
    options = {"t_end": 30, "dt": 0.1, "paths": 1, "precision": precision}
    run = jd.simulate(built, params={"T": T / 100, "t0": t0 / 100}, **options)
    expected = np.maximum((10 * np.arange(301) - t0) // T + 1, 0)
    np.testing.assert_array_equal(run["n"][0], expected)


def test_events_at_the_start_off_the_grid_and_at_the_end():
    run = jd.simulate(counter({"at": [0, "a", 1]}, a=0.3), t_end=1, dt=0.25, paths=1)
    assert run["n"][0].values.tolist() == [1, 1, 2, 2, 3]


def test_right_sides_read_the_old_values_and_other_elements_stay():
    swap = {"at": 1, "set": {"x[1]": "y", "y": "x[1]"}}
    built = model({"x[k]": [1, 2], "y": 5}, dimensions={"k": 2}, events={"swap": swap})
    run = jd.simulate(built, t_end=1, dt=1, paths=1).isel(path=0, time=-1)
    assert (run["x"].values.tolist(), run["y"]) == ([5, 2], 1)


def test_a_condition_fires_each_time_it_becomes_true_and_may_set_off_another():
    events = {
        "second": {"when": "n >= 3", "set": {"late": "t"}},
        "first": {"when": "sin(t) > 0.5", "set": {"n": "n + 1"}},
    }
    run = jd.simulate(model({"n": 0, "late": 0}, events=events), t_end=20, dt=0.01)
    assert run["n"][0, -1] == 4
    assert run["late"][0, -1] == pytest.approx(math.ceil(100 * 25 * math.pi / 6) / 100)


def test_absorption_gives_fellers_probability_of_extinction():
    built = model(
        {"X[k]": 2},
        dimensions={"k": 2},
        events={"end": {"when": "X[k] <= 0", "set": {"X[k]": 0}}},
        **{"dX[k]": "0.5*X[k]*dt + sqrt(1.5*X[k])*dW[k]"},
    )
    options = {"t_end": 20, "dt": 0.005, "paths": 8192}
    assert_within(*one(built, "final(sum(X[k] == 0, k)/2)", **options), 0.263581)


def test_jumps_give_the_growth_and_the_mean_and_keep_the_sign():
    stats = {"growth": "growth(I)", "last": "final(I)", "least": "min(I <= 0)"}
    found = jd.sweep(with_jumps(), None, stats, t_end=2, dt=0.005, paths=40_000)
    assert_within(found["growth"], found["growth_se"], 0.58 + math.log(0.5))
    assert_within(found["last"], found["last_se"], math.exp(0.2))
    coarse = jd.simulate(with_jumps(), params={"nu": 20, "c": 0.9}, t_end=1, dt=0.25)
    assert coarse["I"].min() > 0


def test_one_jump_alone_is_exact_at_any_step():
    """A pure death process, in one step: the survivors are binomial."""
    built = model({"N": 30}, jumps={"dJ": {"rate": "0.7*N"}}, dN="-dJ")
    stats = {"first": "final(N)", "second": "final(N^2)"}
    found, p = jd.sweep(built, None, stats, t_end=2, dt=2, paths=20_000), math.exp(-1.4)
    assert_within(found["first"], found["first_se"], 30 * p)
    assert_within(found["second"], found["second_se"], 30 * p * (1 - p) + 900 * p**2)


@pytest.mark.parametrize(
    ("size", "square"),
    [
        ("uniform(-1, 2)", 1),
        ("normal(1, 2)", 5),
        ("exponential(2)", 8),
        ("lognormal(1, 0.5)", math.exp(0.5)),
    ],
)
def test_compensated_sizes_have_no_mean_and_their_own_variance(size, square):
    jumps = {"dJ": {"rate": 3, "size": size, "compensated": True}}
    stats = {"first": "final(X)", "second": "final(X^2)"}
    built = model({"X": 0}, jumps=jumps, dX="dJ")
    found = jd.sweep(built, None, stats, t_end=1, dt=0.5, paths=40_000)
    assert_within(found["first"], found["first_se"], 0)
    assert_within(found["second"], found["second_se"], 3 * square)


def test_regimes_give_the_mean_of_the_matrix_exponential():
    generator = np.array([[-0.6 - 0.4, 0.6], [0.9, -0.9 + 0.3]])
    assert np.linalg.eigvals(generator).max() == pytest.approx(-0.0384227, abs=1e-7)
    found = one(with_regimes(), "final(I)", t_end=5, dt=0.005, paths=20_000)
    assert_within(*found, expm(5 * generator)[0].sum())


def test_a_chain_of_three_regimes_is_exact_at_any_step():
    rates = np.array([[0, 1, 3], [0.5, 0, 0], [2, 0.2, 0]])
    chain = {"rates": rates.tolist(), "start": 2}
    built = model({"x": 0}, regimes={"z": chain}, dx="0")
    last = jd.simulate(built, t_end=1, dt=1, paths=40_000)["z"].values[:, -1]
    shares = np.bincount(last.astype(int))[1:] / len(last)
    expected = expm(rates - np.diag(rates.sum(1)))[1]
    assert_within(shares, np.sqrt(expected * (1 - expected) / len(last)), expected)


@pytest.mark.parametrize(
    ("built", "rate"), [(with_jumps, -0.113147), (with_regimes, -0.12)]
)
def test_invasion_rates(built, rate):
    found = jd.analyze(built())["invasion_rate"]
    assert_within(found["value"], found["se"], rate)
    assert found["se"] < 0.004


def test_seeding_by_an_event_leaves_the_invasion_rate():
    seed = {"seed": {"at": 5, "set": {"I": 0.01}}}
    built = model({"I": 0}, top='infected = ["I"]', events=seed, dI="0.2*I*(1 - I)*dt")
    assert jd.analyze(built)["invasion_rate"]["value"] == pytest.approx(0.2, 1e-3)


@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_a_rate_is_differenced_and_a_size_is_pathwise(mode):
    """The growth is 0.08 + nu (c + log(1 - c))."""
    options = {"t_end": 20, "dt": 0.01, "paths": 2048, "mode": mode}
    found = jd.sensitivity(with_jumps(), "growth(I)", ["nu", "c"], **options)
    assert found.attrs["differences"] == '["nu"]'
    assert_within(found["gradient"], found["gradient_se"], [0.5 + math.log(0.5), -1])


def test_derivatives_by_a_switching_rate_and_by_a_time():
    options = {"t_end": 200, "burn_in": 10, "dt": 0.05}
    found = jd.sensitivity(with_regimes(), "mean(weather == wet)", ["up"], **options)
    assert_within(found["gradient"], found["gradient_se"], 0.9 / 1.5**2)
    timed = jd.sensitivity(counter({"at": "a"}, a=1), "total(n)", t_end=4, dt=0.25)
    assert timed["gradient"] == pytest.approx(-1)


@pytest.mark.slow
def test_solve_gives_the_same_path_and_refuses_a_derivative_by_a_rate():
    def last(params):
        path = jd.solve(
            with_jumps(), params, jax.random.key(0), path=3, t_end=4, dt=0.1
        )
        return path.ys["I"][-1]

    run = jd.simulate(with_jumps(), t_end=4, dt=0.1, paths=4, save_every=2)
    with jax.enable_x64(True):
        assert float(last({"c": 0.5})) == pytest.approx(float(run["I"][3, -1]), 1e-12)
        slope = (last({"c": 0.500001}) - last({"c": 0.499999})) / 2e-6
        assert jax.grad(last)({"c": 0.5})["c"] == pytest.approx(float(slope), 1e-6)
        with pytest.raises(jd.JaxdelayError, match="decides when dJ happens"):
            jax.grad(last)({"nu": 1.0})


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"jumps": {"dJ": {"rate": "2 - t"}}, "dx": "dJ"}, r"t = 2\.5, the rate of dJ"),
        ({"jumps": {"dJ": {"rate": 1e6}}, "dx": "dJ"}, "dJ happens too often"),
        (
            {"regimes": {"z": {"rates": [[0, "1 - t"]] * 2}}, "dx": "0"},
            "rate of z is neg",
        ),
    ],
)
def test_a_fault_in_a_step_is_named(tables, message):
    with pytest.warns(jd.JaxdelayWarning, match=message):
        assert jd.simulate(model({"x": 1}, **tables), t_end=4, dt=0.5)["diverged"].any()
