"""Larger models for the benchmarks."""

import math
import tempfile
from importlib import resources
from pathlib import Path

import numpy as np

import jaxdelay as jd

AGE_GROUPS = 16
AGE_STEP = 0.2
SERIES_ROWS = 10_000

_TOP = f"""
nonnegative = true

[run]
t_end = 400
dt = {AGE_STEP}

[parameters]
beta = 0.3
gamma = 0.2
tau = 4
sigma = 0.1
"""

# An SIRS model in each group, with a force of infection to be filled in.
_GROUPS = """
[dimensions]
group = {count}

[history]
"S[group]" = 0.99
"I[group]" = 0.01

[define]
"new[a]" = "beta*S[a]*({force})"
prevalence = "sum(I[a], a)"

[equations]
"dS[a]" = "(gamma*I[a](t - tau) - new[a])*dt - sigma*new[a]*dW"
"dI[a]" = "(new[a] - gamma*I[a])*dt + sigma*new[a]*dW"
"""

_FORCED = """
[history]
S = 0.99
I = 0.01

[define]
prevalence = "I"

[equations]
dS = "(gamma*I(t - tau) - contact*S*I)*dt - sigma*S*I*dW"
dI = "(contact*S*I - gamma*I)*dt + sigma*S*I*dW"
"""


def contacts(groups: int) -> np.ndarray:
    """Mostly with neighbouring ages, and a little more with the old."""
    ages = range(1, groups + 1)
    return np.array(
        [[math.exp(-abs(a - b) / 2) / 4 + 0.002 * b for b in ages] for a in ages]
    )


def ages() -> jd.Model:
    """32 states, in which every age group meets every other."""
    matrix = f'"C[group, group]" = {contacts(AGE_GROUPS).tolist()}'
    groups = _GROUPS.format(count=AGE_GROUPS, force="sum(C[a, b]*I[b], b)")
    return _load(_TOP + matrix + groups)


def patches(count: int) -> jd.Model:
    """Patches on a line, each of which meets its neighbours after a delay."""
    force = "I[a] + 0.1*(I[a - 1](t - 1) + I[a + 1](t - 1))"
    return _load(_TOP + _GROUPS.format(count=count, force=force))


def forced(by_a_series: bool) -> jd.Model:
    """One group, whose contact rate is a constant or a long, uneven table."""
    if not by_a_series:
        return _load(_TOP + "contact = 0.3" + _FORCED)
    rng = np.random.default_rng(0)
    times = np.cumsum(rng.uniform(0.5, 1.5, SERIES_ROWS)) - 2
    values = 0.3 + 0.01 * np.sin(times / 5)
    rows = "".join(f"{t},{value}\n" for t, value in zip(times, values, strict=True))
    series = '[series]\ncontact = { file = "contact.csv" }'
    return _load(_TOP + series + _FORCED, {"contact.csv": "time,contact\n" + rows})


def ages_written_out() -> jd.Model:
    """The same as `ages`, with a scalar for each state."""
    forces = [
        " + ".join(f"{weight!r}*I{b}" for b, weight in enumerate(row, 1))
        for row in contacts(AGE_GROUPS).tolist()
    ]
    return _written_out(forces)


def ring_written_out(count: int) -> jd.Model:
    """A ring of patches, with a scalar for each state."""
    forces = [
        f"I{a + 1} + 0.1*(I{(a - 1) % count + 1} + I{(a + 1) % count + 1})"
        for a in range(count)
    ]
    return _written_out(forces)


def _written_out(forces: list[str]) -> jd.Model:
    numbers = range(1, len(forces) + 1)
    infected = " + ".join(f"I{a}" for a in numbers)
    lines = ["[history]", *(f"S{a} = 0.99\nI{a} = 0.01" for a in numbers)]
    lines += ["[define]", f'prevalence = "{infected}"']
    lines += [f'new{a} = "beta*S{a}*({forces[a - 1]})"' for a in numbers]
    lines.append("[equations]")
    for a in numbers:
        lines.append(f'dS{a} = "(gamma*I{a}(t - tau) - new{a})*dt - sigma*new{a}*dW"')
        lines.append(f'dI{a} = "(new{a} - gamma*I{a})*dt + sigma*new{a}*dW"')
    return _load(_TOP + "\n".join(lines))


def _load(text: str, files: dict[str, str] | None = None) -> jd.Model:
    with tempfile.TemporaryDirectory() as folder:
        for name, content in {"model.toml": text, **(files or {})}.items():
            Path(folder, name).write_text(content)
        return jd.load_model(Path(folder, "model.toml"))


def svir_with(old: str, new: str, tables: str) -> jd.Model:
    """The built-in model with one piece of an expression replaced, and more tables."""
    text = (resources.files("jaxdelay") / "models/svir.toml").read_text("utf-8")
    assert old in text
    text = text.replace(old, new, 1).replace("beta1 = 10.5", "beta1 = 14.0")
    return _load(text + tables)


def svir_with_jumps() -> jd.Model:
    jumps = (
        '[jumps]\ndJ = { rate = 1, size = "uniform(-0.2, 0.4)", compensated = true }'
    )
    return svir_with("sigma3*I*dW3", "sigma3*I*dW3 + I*dJ", jumps)


def svir_with_regimes() -> jd.Model:
    regimes = "[regimes.weather]\nrates = [[0, 0.6], [0.9, 0]]"
    return svir_with('F1 = "beta1*', 'F1 = "beta1*(0.7 + 0.2*weather)*', regimes)


def sir_of_counts() -> jd.Model:
    return _load("""
        infected = ["I"]
        history = { S = 99900, I = 100 }
        run = { demography = "counts", t_end = 100, dt = 0.25 }

        [flows]
        infection = { from = "S", to = "I", rate = "0.5*S*I/1e5" }
        recovery = { from = "I", rate = "0.25*I" }
    """)
