"""Backward Euler on stiff models."""

import jax
import numpy as np
import pytest
from helpers import model
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxdelay as jd
from jaxdelay.core.elimination import solved


@pytest.mark.parametrize(
    ("dt", "precision", "error"), [(0.001, "float64", 1e-4), (2, "float32", 0.04)]
)
def test_robertsons_reactions(dt, precision, error):
    """The values at t = 40 are from SciPy's Radau."""
    built = model(
        {"A": 1, "B": 0, "C": 0},
        dA="(1e4*B*C - 0.04*A)*dt",
        dB="(0.04*A - 1e4*B*C - 3e7*B^2)*dt",
        dC="3e7*B^2*dt",
    )
    options = {"t_end": 40, "dt": dt, "precision": precision, "paths": 1}
    run = jd.simulate(built, scheme="implicit", **options)
    last = [float(run[state][0, -1]) for state in "ABC"]
    np.testing.assert_allclose(last, [0.715827, 9.18553e-6, 0.284164], error)
    assert sum(last) == pytest.approx(1, abs=100 * float(np.finfo(precision).eps))


@pytest.mark.parametrize("size", [5, 60])
def test_diffusion_along_a_line_is_the_matrix_recurrence(size):
    built = model(
        {"u[k]": "k"},
        dimensions={"k": size},
        **{"du[k]": "1e3*(u[k - 1] - 2*u[k] + u[k + 1])*dt"},
    )
    run = jd.simulate(built, scheme="implicit", t_end=0.3, dt=0.1, paths=1)
    second_difference = np.eye(size, k=1) + np.eye(size, k=-1) - 2 * np.eye(size)
    step = np.linalg.inv(np.eye(size) - 100 * second_difference)
    expected = np.linalg.matrix_power(step, 3) @ np.arange(1, size + 1)
    np.testing.assert_allclose(run["u"][0, -1], expected, 1e-9)


def test_saturating_removal_takes_the_positive_root():
    built = model({"S": 1}, dS="-2*S/(0.001 + S)*dt")
    found = jd.simulate(built, scheme="implicit", t_end=1, dt=0.1, paths=1)["S"][0]
    expected = [1.0]
    for _ in range(10):
        expected.append(
            np.roots([1, 0.201 - expected[-1], -0.001 * expected[-1]]).max()
        )
    np.testing.assert_allclose(found, expected, 1e-6)


def test_a_step_too_long_for_the_growth_is_named():
    with pytest.warns(jd.JaxdelayWarning, match="can grow at the rate 4"):
        jd.simulate(model({"X": 1}, dX="4*X*dt"), scheme="implicit", t_end=1, dt=0.5)


def test_a_step_with_no_solution_is_named():
    with pytest.warns(jd.JaxdelayWarning, match=r"t = 0\.5, .* not converge for X"):
        jd.simulate(model({"X": 1}, dX="X^2*dt"), scheme="implicit", t_end=2, dt=0.1)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_elimination_pivots(seed):
    rng = np.random.default_rng(seed)
    matrix, side = rng.normal(size=(5, 5)) * (1 - np.eye(5)), rng.normal(size=5)
    with jax.enable_x64(True):
        found = jax.jit(solved)(matrix, side)
    np.testing.assert_allclose(found, np.linalg.solve(matrix, side), 1e-8)
