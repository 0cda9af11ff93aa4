"""Exponential and Erlang kernels give the whole sum's numbers, without that sum."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, SCHEMES, model, one_path
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import gammainc

import jaxdelay as jd
from jaxdelay.core import erlang, stepping
from jaxdelay.core.memory import Memory
from jaxdelay.core.uses import inner_jaxprs
from jaxdelay.run.planning import plan_for
from jaxdelay.run.resolve import as_definition, resolve

PARAMETERS = {"a": 1.3, "T": 2.0, "k": 2.0}


def powers_in(kernel, limits="0, 3", past="x(t - s)"):
    equation = f"integral({kernel}*{past}, s, {limits})*dt"
    eq = as_definition(model({"x": 1}, PARAMETERS, dx=equation)).equations
    return [eq.structure.erlang_powers[r.name] for r in eq.reads if eq.fades(r)]


@pytest.mark.parametrize(
    ("kernel", "power"),
    [
        ("exp(-a*s)", 0),
        ("a^2*s*exp(-a*s)", 1),
        ("exp(-s/T)/T", 0),
        ("(a*s)^3/6*exp(-a*s)*exp(-s/T)", 3),
        ("s*s/exp(a*s + s/T)", 2),
        ("exp(-sqrt(a)*(s - T))^2", 0),
        ("2^(-s/T)", 0),
        ("s^2.0", 2),
    ],
)
def test_the_kernel_is_recognised_however_it_is_written(kernel, power):
    assert powers_in(kernel) == [power]


@pytest.mark.parametrize(
    "kernel",
    [
        "s^k*exp(-s)",
        "s^1.5",
        "s^9",
        "exp(-s^2)",
        "exp(-s)/s",
        "(T - s)*exp(-s)",
        "(exp(-s) - exp(-a*s))",
        "exp(-s)*(s < 100)",
        "exp(-exp(-s))",
        "exp(-x*s)",
        "a^s",
    ],
)
def test_other_kernels_are_not(kernel):
    assert powers_in(kernel) == []


def test_moving_limits_are_summed():
    assert powers_in("exp(-s)", "0, min(t, 3)") == []


def test_a_shifted_kernel_is_recognised_only_where_it_keeps_its_sign():
    assert powers_in("s^2*exp(-a*s)", past="x(t - s - T)") == [2]
    assert powers_in("(s - T)*exp(-a*s)", "T, 5") == [1]
    assert powers_in("(s - 1)*exp(-a*s)", "1.5, 5") == [1]
    assert powers_in("s*exp(-a*(s - T))", "T, 5") == [1]
    assert powers_in("(s - T)*exp(-a*s)", "a, 5") == []
    assert powers_in("(s - 2)*exp(-a*s)", "1.5, 5") == []


@pytest.mark.parametrize(
    "kernel",
    [
        lambda s, p: 3.0,
        lambda s, p: s * jax.lax.fori_loop(0, 2, lambda _, c: c * p["a"], p["T"]),
        lambda s, p: jnp.square(s) * jnp.exp2(1 - s) / p["T"],
        lambda s, p: s**2.0 * jnp.exp(-jnp.where(p["a"] > 1, p["a"], 1) * s),
        lambda s, p: -jnp.power(s / p["T"], 3) / jnp.exp((p["T"] - s) / 3),
    ],
)
def test_the_form_of_a_python_kernel_has_its_values(kernel, x64):
    assert erlang.power_of(kernel, list(PARAMETERS)) is not None
    scale, power, exponent = erlang.form_of(kernel, PARAMETERS, np.dtype(float)).erlang
    intercept, slope = exponent or (0, 0)
    for s in (0.3, 4.0):
        found = scale * s**power * math.exp(intercept + slope * s)
        assert float(found) == pytest.approx(float(kernel(s, PARAMETERS)), rel=1e-13)


def driven(power):
    """y adds up the integral of a known signal x, which jumps at 0."""
    kernel = f"s^{power}*exp(-rate*(s - peak))"
    return model(
        {"x": "2 + sin(3*t)", "y": 0},
        {"near": 0, "far": 1, "rate": 1, "peak": 0},
        initial={"x": 5},
        dx="cos(2*t)*dt",
        dy=f"integral({kernel}*x(t - s), s, near, far)*dt",
    )


DRIVEN = {power: driven(power) for power in (0, 3)}
STEP, STEPS = 0.25, 40
NODES, WEIGHTS = np.polynomial.legendre.leggauss(60)


def integrals_by_numpy(power, near, far, rate, peak=0):
    """The integral of `driven` at each Euler step, by Gauss's rule in each cell."""
    x = 5 + STEP * np.cumsum([0, *np.cos(2 * STEP * np.arange(STEPS))])
    totals = np.zeros(STEPS)
    for cell in range(math.floor(near / STEP), math.ceil(far / STEP)):
        start, end = max(cell * STEP, near), min((cell + 1) * STEP, far)
        s = start + (end - start) * (NODES + 1) / 2
        mass = (end - start) / 2 * WEIGHTS * s**power * np.exp(-rate * (s - peak))
        place = s / STEP - cell
        for n in range(STEPS):
            ends = np.array([n - cell, n - cell - 1])
            newer, older = x[ends] if n > cell else 2 + np.sin(3 * STEP * ends)
            totals[n] += mass @ (newer + place * (older - newer))
    return totals


@settings(max_examples=60)
@given(
    power=st.sampled_from(list(DRIVEN)),
    near=st.integers(0, 16).map(lambda i: i / 16),
    width=st.integers(0, 64).map(lambda i: i / 16),
    rate=st.floats(-5, 20),
)
@example(power=3, near=0, width=4, rate=0)
@example(power=3, near=0, width=4, rate=400)
@example(power=0, near=0.3, width=0.1, rate=1)
def test_any_window_matches_a_sum_over_its_cells(power, near, width, rate):
    params = {"near": near, "far": near + width, "rate": rate}
    options = {"t_end": STEP * STEPS, "dt": STEP, "max_delay": 5, "scheme": "euler"}
    path = one_path(DRIVEN[power], params, **options)
    expected = STEP * np.cumsum(integrals_by_numpy(power, **params))
    np.testing.assert_allclose(path["y"][1:], expected, rtol=1e-11)


@pytest.mark.filterwarnings("ignore:.*too small to move y")  # where y is 1e-110
@pytest.mark.parametrize(
    ("precision", "rtol"),
    [pytest.param("float64", 1e-11, marks=pytest.mark.slow), ("float32", 3e-5)],
)
def test_a_sweep_of_the_rate_and_of_every_short_length(precision, rtol):
    """At the rate -60 the exponential spans more than float32 can hold."""
    rates, fars = [-60, -1, 0, 2], [0.35 + STEP * cells for cells in (*range(9), 18)]
    found = jd.sweep(
        DRIVEN[3],
        {"rate": rates, "far": fars},
        params={"near": 0.3, "peak": 4.5},
        stats={"y": "final(y)"},
        t_end=STEP * STEPS,
        dt=STEP,
        scheme="euler",
        precision=precision,
    )
    expected = [
        [STEP * integrals_by_numpy(3, 0.3, far, rate, 4.5).sum() for far in fars]
        for rate in rates
    ]
    values = found["y"].transpose("rate", "far")
    np.testing.assert_allclose(values, expected, rtol=rtol, atol=1e-30)


@pytest.mark.parametrize("differentiate", [jax.jacfwd, jax.grad])
@pytest.mark.slow
def test_derivatives_by_the_rate_and_the_limits(differentiate, x64):
    """Against central differences of the sum over cells."""

    def final(params):
        options = {"t_end": STEP * STEPS, "dt": STEP, "max_delay": 5, "scheme": "euler"}
        return jd.solve(DRIVEN[3], params, **options).ys["y"][-1]

    slopes_at = jax.jit(differentiate(final))
    for rate in (-0.7, 0.0, 3.0):
        params = {"near": 0.3, "far": 3.9, "rate": rate}
        slopes = slopes_at(params)
        for name, value in params.items():
            up, down = (
                integrals_by_numpy(3, **params | {name: value + shift}).sum()
                for shift in (1e-4, -1e-4)
            )
            expected = STEP * (up - down) / 2e-4
            assert slopes[name] == pytest.approx(expected, rel=1e-6)


def epidemic(kernel):
    return model(
        {"I": "1 + t/9"},
        {"a": 2, "h": 1.73},
        top="nonnegative = true",
        initial={"I": 2},
        dI=f"(integral({kernel}*I(t - s), s, 0, h) - I)*dt + 0.2*I*dW",
    )


LOOK_AHEAD = ("heun", "sstm")  # the schemes that read a step before it is written


@pytest.mark.parametrize(
    "scheme",
    [
        pytest.param(s, marks=[] if s in LOOK_AHEAD else pytest.mark.slow)
        for s in SCHEMES
    ],
)
def test_every_scheme_gives_the_path_of_the_summed_kernel(scheme):
    """abs(s) hides the kernel's form."""
    fast, summed = (
        one_path(epidemic(f"a^2*{s}*exp(-a*s)"), t_end=6, dt=0.1, scheme=scheme)["I"]
        for s in ("s", "abs(s)")
    )
    np.testing.assert_allclose(fast, summed, rtol=1e-11)


def test_a_shifted_kernel_and_its_derivative_by_the_shift(x64):
    """Against the line x = t it gives -M_3 - d M_2, with M_k the kth moment of exp."""
    line = model(
        {"x": "t", "y": 0},
        {"d": 0.83, "a": 1},
        dx="dt",
        dy="integral(s^2*exp(-a*s)*x(t - s - d), s, 0, 2)*dt",
    )

    def at_zero(d, a):
        path = jd.solve(line, {"d": d, "a": a}, t_end=0.1, dt=0.1, max_delay=3)
        return path.ys["y"][-1] / 0.1

    with_slope = jax.jit(jax.value_and_grad(at_zero))
    for d, a in [(0.83, 1.5), (0.5, 1.5), (0.0, 1.5), (0.83, 900.0)]:
        second, third = (
            math.factorial(k) * gammainc(k + 1, 2 * a) / a ** (k + 1) for k in (2, 3)
        )
        expected = -third - d * second, -second
        np.testing.assert_allclose(with_slope(d, a), expected, rtol=1e-9)


@pytest.mark.slow
def test_a_continued_path_is_the_whole_path(x64):
    built, key = epidemic("s*exp(-a*s)"), jax.random.key(0)
    whole = jd.solve(built, key=key, t_end=4, dt=0.1)
    first = jd.solve(built, key=key, t_end=2.3, dt=0.1)
    rest = jd.solve(built, key=key, state=first.state, t_end=4, dt=0.1)
    np.testing.assert_allclose(rest.ys["I"][-1], whole.ys["I"][-1], rtol=1e-13)


@pytest.mark.slow
def test_the_particle_filter_gives_the_likelihood_of_the_summed_kernel():
    data = pd.DataFrame({"cases": [17, 14, 15, 9]}, index=[0.55, 1.0, 2.32, 4.0])
    fast, summed = (
        jd.log_likelihood(
            epidemic(f"a^2*{s}*exp(-a*s)"),
            data,
            {"cases": f"poisson(10*I + 3*integral(exp(-a*{s})*I(t - s), s, 0, h))"},
            particles=200,
            dt=0.1,
        )
        for s in ("s", "abs(s)")
    )
    assert fast == pytest.approx(summed, rel=1e-9)


def test_a_decay_through_a_hundred_orders_of_magnitude():
    """With x_n = 2^-n, each integral is x_n times the first."""
    falling = model(
        {"x": "2^(-10*t)"},
        dx="-5*x*dt",
        define={"J": "integral(s*exp(-s)*x(t - s), s, 0, 2)"},
    )
    grid = np.arange(21) / 10

    def integrand(s):
        return s * np.exp(-s) * np.interp(s, grid, 2 ** (10 * grid))

    first = quad(integrand, 0, 2, points=grid, limit=100)[0]
    found = jd.sweep(falling, stats={"J": "final(J)"}, t_end=40, dt=0.1, scheme="euler")
    assert float(found["J"]) / 2.0**-400 == pytest.approx(first, rel=1e-11)


def test_float32_keeps_a_slow_rate_over_a_long_window():
    """The mass of exp(-s) over 30,000 steps."""
    built = model({"x": 1}, dx="0*dt")
    stats = {"mass": "final(integral(exp(-s)*x(t - s), s, 0, 3))"}
    found = jd.sweep(built, stats=stats, t_end=1, dt=1e-4, precision="float32")
    assert float(found["mass"]) == pytest.approx(-math.expm1(-3), rel=2e-5)


def test_the_invasion_rate_is_the_root_of_the_characteristic_equation():
    """r + 1 = 3 times the integral of 4 s exp(-(2 + r) s) from 0 to 2."""
    renewal = model(
        {"I": 1},
        top='infected = ["I"]',
        dI="(3*integral(4*s*exp(-2*s)*I(t - s), s, 0, 2) - I)*dt",
    )

    def gap(r):
        return 12 * quad(lambda s: s * np.exp(-(2 + r) * s), 0, 2)[0] - 1 - r

    found = jd.sweep(renewal, stats={"r": "invasion_rate()"}, t_end=60, dt=0.01)
    assert float(found["r"]) == pytest.approx(brentq(gap, 0, 3), rel=2e-3)


def operations_of_a_step(h):
    """Their names, with the size of each result that is not a ring."""
    built = jd.load_model(ROOT / "benchmarks" / "kernel.toml")
    run = resolve(built, {"params": {"h": h}, "scheme": "heun", "precision": "float32"})
    plan = plan_for(run, None)
    p = {name: jnp.float32(value) for name, value in run.model.parameters.items()}

    def whole_run(p):
        memory = Memory(plan, p, (4,))
        noise = dict.fromkeys(plan.equations.noises, jnp.zeros(4, "float32"))
        return jax.jit(lambda state: stepping.step(memory, state, noise))(
            stepping.begin(memory)
        )

    def operations(jaxpr):
        for eqn in jaxpr.eqns:
            is_ring = eqn.primitive.name == "set_row"
            yield eqn.primitive.name, 0 if is_ring else eqn.outvars[0].aval.size
            for inner in inner_jaxprs(eqn):
                yield from operations(inner)

    (step,) = inner_jaxprs(jax.make_jaxpr(whole_run)(p).eqns[-1])
    return list(operations(step))


def test_a_step_has_no_loop_over_the_rows():
    short, long = operations_of_a_step(5), operations_of_a_step(50)
    assert short == long
    assert not {"scan", "while", "reduce_sum", "gather"} & {name for name, _ in long}
