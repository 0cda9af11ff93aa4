"""Generated models, from their text to their paths, against Python's own reading of the
same text.
"""

import itertools
import re

import numpy as np
import pytest
from helpers import model
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad

import jaxdelay as jd

DT, STEPS, PAST = 0.1, 12, 10
PARAMETERS = {"k": 0.7, "tau": 0.23, "h": 0.4}


def expressions(*leaves):
    return st.recursive(
        st.sampled_from(leaves),
        lambda inner: st.one_of(
            st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner),
            st.builds(
                "{}({})".format, st.sampled_from(["sin", "tanh", "abs", "-"]), inner
            ),
            st.builds("{}/(1 + ({})**2)".format, inner, inner),
            st.builds("max({}, {})".format, inner, inner),
        ),
        max_leaves=4,
    )


PRESENT = ("x", "y", "t", "k", "0", "2")
integrals = st.builds(
    "integral({}*({}), s, {})".format,
    st.sampled_from(["1", "s", "cos(s)"]),
    expressions("x(t - s)", "y(t - s)", "a(t - s)", "y(t - tau)", *PRESENT),
    st.sampled_from(["0, h", "0.2, 0.7", "h, 2*h", "0, 0.1", "h, h"]),
)
coefficients = st.one_of(
    expressions("x(t - tau)", "y(t - h)", "a(t - 2*tau)", "x(t - 0.04)", "a", *PRESENT),
    st.builds("{} + {}*{}".format, integrals, expressions(*PRESENT), integrals),
)


def recurrence(a, drift, noise, dW):
    """Euler, with the past, and all that a kernel weighs, linear between steps."""
    times = DT * np.arange(-PAST, STEPS + 1)
    track = {
        "x": 1 + times / 2,
        "y": np.full_like(times, 0.5),
        "a": np.zeros_like(times),
    }

    def integral(kernel, f, low, high):
        lags = np.linspace(low, high, round((high - low) / DT) + 1)
        values = [f(s) for s in lags]
        cells = itertools.pairwise(lags)
        return sum(
            quad(lambda s: kernel(s) * np.interp(s, lags, values), *cell)[0]
            for cell in cells
        )

    def value(text, n):
        text = re.sub(r"\b([xya])\(", r"past('\1', ", text)
        text = re.sub(r"integral\((.*?)\*", r"integral(lambda s: \1, lambda s: ", text)
        names = (
            {name: values[n] for name, values in track.items()}
            | PARAMETERS
            | {"t": times[n]}
        )
        names["past"] = lambda name, when: np.interp(
            when, times[: n + 1], track[name][: n + 1]
        )
        return eval(
            re.sub(r", s, (?=[0h])", ", ", text),
            names
            | {"sin": np.sin, "cos": np.cos, "tanh": np.tanh, "integral": integral},
        )

    for n in range(PAST + STEPS):
        track["a"][n] = value(a, n)
        if n >= PAST:
            track["x"][n + 1] = (
                track["x"][n] + value(drift, n) * DT + 0.1 * dW[n - PAST]
            )
            track["y"][n + 1] = (
                track["y"][n] - track["x"][n] * DT + value(noise, n) * dW[n - PAST]
            )
    return track["x"][PAST:], track["y"][PAST:]


@settings(max_examples=settings().max_examples // 10)
@given(expressions(*PRESENT).map("x*{}".format), coefficients, coefficients)
def test_paths_follow_the_text(a, drift, noise):
    built = model(
        {"x": "1 + t/2", "y": 0.5},
        PARAMETERS,
        define={"a": a},
        dx=f"({drift})*dt + 0.1*dW",
        dy=f"-x*dt + ({noise})*dW",
    )
    dW = np.random.default_rng(0).normal(0, 0.05, STEPS)
    run = jd.simulate(built, t_end=DT * STEPS, dt=DT, increments={"dW": dW[None]})
    for state, expected in zip("xy", recurrence(a, drift, noise, dW), strict=True):
        assert run[state].values[0] == pytest.approx(expected, rel=1e-9, abs=1e-11)
