"""Warnings about a run, before and after, that say what to try."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxdelay.core.schemes import SCHEMES
from jaxdelay.core.tracing import names
from jaxdelay.errors import warn
from jaxdelay.run import probes
from jaxdelay.run.resolve import Run


def check_scheme(run: Run, values: Mapping[str, Any] | None = None) -> None:
    """Say when the model breaks what the scheme assumes. `values` holds any varied parameters."""
    scheme, eq = SCHEMES[run.scheme], run.model._equations
    largest = {
        name: np.ravel(v)[np.argmax(np.abs(v))] for name, v in (values or {}).items()
    }
    p = {**run.model.parameters, **largest}
    if scheme.splits_losses and (exits := probes.orthant_exits(eq, p)):
        causes = ", ".join(
            f"{state} (by its {cause})" for state, cause in exits.items()
        )
        warn(
            f"the true solution can go negative in {causes}, and the scheme {run.scheme} would hide that. "
            "Compare with euler at a small dt"
        )
    if scheme.needs_commuting_noise and eq.noises:
        uses = frozenset().union(
            *(u for column in eq.structure.diffusion.values() for u in column.values())
        )
        delayed = [
            read.name
            for read in eq.reads
            if read.is_lag and read.name in names(uses, "past")
        ]
        if delayed or not probes.noise_commutes(eq, p):
            cause = (
                f"the noise reads the delay {delayed[0]}"
                if delayed
                else "the noises do not commute"
            )
            warn(
                f"{cause}, so {run.scheme} has strong order 1/2 here, not 1; euler is as good and faster"
            )


def check_resolution(
    run: Run, states: list[Mapping[str, float]], p: Mapping[str, float]
) -> None:
    """Say when float32 rounds away the steps that should move one of these states."""
    if run.precision != "float32" or run.steps < 1000:
        return
    for x in states:
        if stuck := probes.stalled(run.model._equations, x, p, run.dt, run.t_end):
            warn(
                f"dt = {run.dt:g} is too small to move {stuck[0]} = {x[stuck[0]]:.6g} in float32: its steps are "
                "lost to rounding. Raise dt, or use precision float64"
            )
            return


def report_paths(run: Run, shares: Sequence[float], statistics: bool = False) -> None:
    """One warning for the fractions of paths that went negative or diverged."""
    negative, diverged = shares
    if not negative and not diverged:
        return
    eq = run.model._equations
    counts = {
        "went negative (see went_negative)": negative,
        "diverged (see diverged)": diverged,
    }
    facts = " and ".join(
        f"{100 * share:.3g}% of paths {what}" for what, share in counts.items() if share
    )
    advice = f"Try a smaller dt than {run.dt:g}"
    advice += (
        ""
        if run.scheme == "positive"
        else ", or the scheme positive if the states cannot be negative"
    )
    if diverged and any(eq.moves(read) for read in eq.reads):
        advice += f". A delay that turns negative or passes max_delay = {run.max_delay:g} also ends a path"
    warn(
        f"{facts}{'; statistics with a diverged path are NaN' if diverged and statistics else ''}. {advice}"
    )
