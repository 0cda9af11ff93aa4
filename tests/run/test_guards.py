"""Which derivatives are refused."""

import jax
import jax.numpy as jnp
import pytest
from helpers import from_file
from jax import lax

import jaxdelay as jd


def gate(t, p):
    return jnp.where(t > p["start"], 1.0, 0.0)


@pytest.mark.parametrize(
    "hidden",
    [
        lambda t, p: lax.cond(t > 0.5, gate, lambda t, p: 0 * t, t, p),
        lambda t, p: lax.switch(1, [lambda: 0 * t, lambda: gate(t, p)]),
        lambda t, p: lax.fori_loop(0, 2, lambda _, total: total + gate(t, p), 0 * t),
        lambda t, p: jax.checkpoint(gate)(t, p),
    ],
)
def test_a_switch_is_found_inside_control_flow(hidden):
    gated = jd.Model(
        parameters={"start": 1.0},
        history={"x": 0},
        drift=lambda t, x, past, p: {"x": hidden(t, p)},
    )
    with pytest.raises(jd.JaxdelayError, match="start is inside a comparison"):
        jd.sensitivity(gated, "final(x)", t_end=2, dt=0.1)


@pytest.mark.parametrize(
    "guard", ["where(I > 0, I, 0)", "where(I + I(t - 1) > 0, I, 0)"]
)
def test_a_guard_at_zero_is_allowed(guard):
    """I ends at 1 - gamma/beta, whose slope in beta is gamma/beta^2."""
    guarded = from_file("guarded", "max(I, 0)", guard)
    found = jd.sensitivity(guarded, "final(I)", "beta", t_end=300, dt=0.1)
    assert found["gradient"].item() == pytest.approx(0.2 / 0.3**2)
