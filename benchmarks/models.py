"""Larger models for the benchmarks, written out with a scalar for each state."""

import math
import tempfile
from pathlib import Path

import numpy as np

import jaxdelay as jd

AGE_GROUPS = 16
AGE_STEP = 0.2


def contacts(groups: int) -> np.ndarray:
    """Mostly with neighbouring ages, and a little more with the old."""
    ages = range(1, groups + 1)
    return np.array(
        [[math.exp(-abs(a - b) / 2) / 4 + 0.002 * b for b in ages] for a in ages]
    )


def ages() -> jd.Model:
    """An SIRS model with 32 states, in which every age group meets every other."""
    forces = [
        " + ".join(f"{weight!r}*I{b}" for b, weight in enumerate(row, 1))
        for row in contacts(AGE_GROUPS).tolist()
    ]
    return _groups(forces)


def patches(count: int) -> jd.Model:
    """The same on a ring of patches, each of which meets its two neighbours."""
    forces = [
        f"I{a + 1} + 0.1*(I{(a - 1) % count + 1} + I{(a + 1) % count + 1})"
        for a in range(count)
    ]
    return _groups(forces)


def _groups(forces: list[str]) -> jd.Model:
    numbers = range(1, len(forces) + 1)
    infected = [f"I{a}" for a in numbers]
    lines = ["nonnegative = true", f"infected = {infected}", "[parameters]"]
    lines += ["beta = 0.3", "gamma = 0.2", "tau = 4", "sigma = 0.1", "[history]"]
    lines += [f"S{a} = 0.99\nI{a} = 0.01" for a in numbers]
    lines.append("[define]")
    lines += [f'new{a} = "beta*S{a}*({forces[a - 1]})"' for a in numbers]
    lines.append("[equations]")
    for a in numbers:
        lines.append(f'dS{a} = "(gamma*I{a}(t - tau) - new{a})*dt - sigma*new{a}*dW"')
        lines.append(f'dI{a} = "(new{a} - gamma*I{a})*dt + sigma*new{a}*dW"')
    lines += ["[run]", "t_end = 400", f"dt = {AGE_STEP}"]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "groups.toml")
        path.write_text("\n".join(lines))
        return jd.load_model(path)
