"""Equilibria and their stability, on models whose answers are closed forms."""

from unittest import mock

import jax
import numpy as np
import pytest
from helpers import from_file, model

import jaxdelay as jd
from jaxdelay.language.public import definition_of
from jaxdelay.steady.equilibria import find_equilibria
from jaxdelay.steady.system import System

DISEASE = 'infected = ["I"]\nnonnegative = true'


def states(report):
    return [list(each["state"].values()) for each in report["equilibria"]]


def column(report, key):
    return [each[key] for each in report["equilibria"]]


@pytest.mark.parametrize("N", [1, 1e6, 1e7, 1e9, 1e15])
def test_people_beside_fractions(N):
    """The Jacobians at (0, 0) and (5N/7, 5/12) have these rightmost eigenvalues."""
    report = jd.analyze(from_file("mixed-units"), params={"N": N}, history={"I": 0.5})
    np.testing.assert_allclose(states(report), [[0, 0], [5 * N / 7, 5 / 12]], rtol=1e-9)
    roots = column(report, "rightmost_root")
    np.testing.assert_allclose(roots, [[0.1, 0], [-0.102481, 0]], atol=1e-6)
    assert column(report, "stable") == [False, True]


@pytest.mark.parametrize("K", [1e-12, 1e-3, 1e3, 1e9, 1e20])
def test_a_capacity_far_from_the_start(K):
    report = jd.analyze(from_file("far-capacity"), params={"K": K})
    np.testing.assert_allclose(states(report), [[0], [K]], rtol=1e-9)


def test_an_allee_threshold_and_a_capacity_many_decades_apart():
    allee = model(
        {"x": 1}, top="nonnegative = true", dx="x*(x/1e-4 - 1)*(1 - x/1e8)*dt"
    )
    report = jd.analyze(allee)
    np.testing.assert_allclose(states(report), [[0], [1e-4], [1e8]], rtol=1e-9)
    assert column(report, "stable") == [True, False, True]


def test_a_family_is_shown_by_the_member_that_the_start_reaches():
    """log(S/990) = (S - 1000)/500 is the final size of an epidemic with R0 = 2."""
    report = jd.analyze(from_file("every-state-rests"))
    assert states(report) == [[pytest.approx(199.796, abs=1e-3)]]
    assert column(report, "isolated") == [False]
    assert "this start ends at S = 199.796" in report["notes"][0]


def test_a_closed_epidemic_says_where_it_ends():
    sir = model(
        {"S": 990, "I": 10, "R": 0},
        top=DISEASE,
        dS="-0.5*S*I/1000*dt",
        dI="(0.5*S*I/1000 - I/4)*dt",
        dR="I/4*dt",
    )
    report = jd.analyze(sir)
    np.testing.assert_allclose(states(report), [[1000, 0, 0]], atol=1e-9)
    assert "ends at S = 199.796, I = 0, R = 800.204" in report["notes"][0]


def test_a_total_counts_what_is_in_a_kernel():
    """Immunity lasts 2 on average, so S + I + 2 gamma I stays at 1."""
    waning = "integral(s*exp(-s)*I(t - s), s, 0, 40)"
    sirs = model(
        {"S": 0.99, "I": 0},
        top=DISEASE,
        initial={"I": 0.01},
        dS=f"(-0.6*S*I + 0.2*{waning})*dt",
        dI="(0.6*S*I - 0.2*I)*dt",
    )
    expected = [[1, 0], [1 / 3, (2 / 3) / 1.4]]
    np.testing.assert_allclose(states(jd.analyze(sirs)), expected, atol=1e-7)


def test_those_who_are_protected_for_a_fixed_time_are_in_the_total():
    """At rest V = 0.02 * 100 * S, and S + V = 1."""
    protected = model(
        {"S": 0, "V": 0, "I": 0},
        top=DISEASE,
        initial={"S": 0.99, "I": 0.01},
        dS="(0.2*I - 0.3*S*I - 0.02*S + 0.02*S(t - 100))*dt",
        dV="(0.02*S - 0.02*S(t - 100))*dt",
        dI="(0.3*S*I - 0.2*I)*dt",
    )
    np.testing.assert_allclose(states(jd.analyze(protected)), [[1 / 3, 2 / 3, 0]])


@pytest.mark.parametrize(
    ("drift", "doubt"), [("-x^3", "imaginary axis"), ("abs(x) - x/2", "kink")]
)
def test_what_the_roots_cannot_decide_is_left_open(drift, doubt):
    report = jd.analyze(model({"x": 1}, dx=f"({drift})*dt"))
    assert states(report) == [[0]] and column(report, "isolated") == [True]
    assert column(report, "stable") == [None] and doubt in report["notes"][0]


@pytest.mark.parametrize(
    "equations",
    [{"dx": "exp(-x)*dt", "dy": "-y*dt"}, {"dx": "(1 + y - x)*dt", "dy": "(x - y)*dt"}],
)
def test_rounding_far_from_the_start_makes_no_equilibrium(equations):
    assert jd.analyze(model({"x": 1, "y": 1}, **equations))["equilibria"] == []


def test_analysis_is_in_float64_when_the_default_device_has_none():
    closed = jd.Model(
        history={"S": 0.7, "I": 0.3},
        drift=lambda t, x, past, p: {
            "S": x["I"] * (0.2 - 0.25 * x["S"]),
            "I": 0.25 * x["S"] * x["I"] - 0.2 * x["I"],
        },
        infected=["I"],
    )
    with mock.patch.object(jax, "default_backend", return_value="tpu"):
        found = find_equilibria(
            System.of(definition_of(closed).equations, {}), closed.infected
        )
    np.testing.assert_allclose(
        [each.x for each in found], [[1, 0], [0.8, 0.2]], atol=1e-13
    )
