"""Warnings before a run, that name the cause and say what to try."""

import math

import numpy as np

from jaxdelay.arrays.types import Function, Values
from jaxdelay.core.elements import can_be_written_out, written_out
from jaxdelay.core.schemes import SCHEMES
from jaxdelay.core.uses import names
from jaxdelay.errors import warn
from jaxdelay.run import probes
from jaxdelay.run.kernel_mass import kernel_fault
from jaxdelay.run.part_checks import check_parts
from jaxdelay.run.resolve import Run
from jaxdelay.run.series_reach import check_series
from jaxdelay.run.timing import reads_time, timing_fault
from jaxdelay.steady.scales import finite
from jaxdelay.steady.system import System

# How many points of a design are checked.
_POINTS_FOR_WINDOWS, _POINTS_FOR_KERNELS = 256, 4
_MOST_GROWTH = 0.5  # in a step, which then grows by 2 and not by 1.65
_MOST_STATES_TIMED = 4096  # a larger model would take too long to sample in time


def check_scheme(
    run: Run, values: Values | None = None, observed: tuple[Function, ...] = ()
) -> None:
    """Say what the scheme or the step will get wrong.

    `values` holds any varied parameters, as arrays that broadcast. `observed` holds the
    functions of any statistics.
    """
    values = values or {}
    largest = {name: np.ravel(v)[np.argmax(np.abs(v))] for name, v in values.items()}
    p = {**run.model.parameters, **largest}
    check_series(run, p, observed)
    check_parts(run, p)
    _check_signs(run, p)
    _check_commutation(run, p)
    _check_growth(run, p)
    _check_timing(run, values, p)
    _check_kernels(run, values)


def some_points(
    values: Values, count: int, used: tuple[str, ...] | None = None
) -> Values:
    """Up to `count` points of a design, with its first and last, as columns."""
    chosen = {name: v for name, v in values.items() if used is None or name in used}
    shape = np.broadcast_shapes(*map(np.shape, chosen.values()))
    size = math.prod(shape)
    places = np.arange(min(size, count))
    if size > count:
        inner = np.random.default_rng(0).integers(size, size=count - 2)
        places = np.unique([0, size - 1, *inner])
    index = np.unravel_index(places, shape or (1,))
    return {
        name: np.broadcast_to(v, shape or (1,))[index] for name, v in chosen.items()
    }


def _check_signs(run: Run, p: Values) -> None:
    if not SCHEMES[run.scheme].splits_losses:
        return
    if exits := probes.orthant_exits(run.model.equations, p):
        causes = ", ".join(f"{s} (by its {cause})" for s, cause in exits.items())
        warn(
            f"the true solution can go negative in {causes}, and the scheme "
            f"{run.scheme} would hide that. Compare with euler at a small dt"
        )


def _check_commutation(run: Run, p: Values) -> None:
    eq = run.model.equations
    if not SCHEMES[run.scheme].needs_commuting_noise or not eq.noises:
        return
    entries = [
        uses for column in eq.structure.diffusion.values() for uses in column.values()
    ]
    read_by_noise = names(frozenset().union(*entries), "past")
    delayed = [r.name for r in eq.reads if r.is_lag and r.name in read_by_noise]
    if delayed:
        cause = f"the noise reads the delay {delayed[0]}"
    elif not probes.noise_commutes(eq, p):
        cause = "the noises do not commute"
    else:
        return
    warn(
        f"{cause}, so {run.scheme} has strong order 1/2 here, not 1; "
        "euler is as good and faster"
    )


def _check_growth(run: Run, p: Values) -> None:
    """Backward Euler multiplies by 1/(1 - r dt), which at r dt > 1 is negative."""
    eq = run.model.equations
    if not SCHEMES[run.scheme].is_implicit or not can_be_written_out(eq):
        return
    system = System.of(written_out(eq), p)
    slopes = finite(system.slopes(system.start()).by_present[0])
    rate = np.linalg.eigvals(slopes).real.max()
    if rate * run.dt > _MOST_GROWTH:
        warn(
            f"at the start, the states can grow at the rate {rate:.3g}, and "
            f"{run.scheme} steps of dt = {run.dt:g} distort or reverse that. "
            f"Use a dt well below {1 / rate:.2g}"
        )


def _check_timing(run: Run, values: Values, p: Values) -> None:
    eq = run.model.equations
    if eq.size > _MOST_STATES_TIMED or not reads_time(eq):
        return
    # A pulse may also have a height of 0 at some points, so every parameter counts.
    points = some_points(
        values, _POINTS_FOR_WINDOWS if eq.structure.switches_in_time else 4
    )
    if fault := timing_fault(run, points, probes.typical_level(eq, p)):
        warn(fault)


def _check_kernels(run: Run, values: Values) -> None:
    eq = run.model.equations
    for read in filter(eq.weighs_the_lag, eq.reads):
        if eq.structure.bound_shapes[read.name]:
            continue  # each element has cells of its own
        used = names(eq.structure.reads[read.name], "p")
        points = some_points(values, _POINTS_FOR_KERNELS, used)
        for point in list(zip(*points.values(), strict=True)) or [()]:
            p = {**run.model.parameters, **dict(zip(points, point, strict=True))}
            level = probes.typical_level(eq, p)
            x = {s: np.where(v, v, level) for s, v in probes.start(eq, p).items()}
            if fault := kernel_fault(run, read, run.t_end, x, p):
                warn(fault)
                break
