"""Whether the steps see what the equations do in time: windows, pulses and forcing."""

from collections.abc import Iterator

from jaxdelay.arrays.types import Floats, Values
from jaxdelay.core.equations import Equations
from jaxdelay.core.uses import TIME, union
from jaxdelay.run.cut_windows import cut_window, length_errors, windows_of
from jaxdelay.run.fast_forcing import unresolved
from jaxdelay.run.forcing import Case, InTime, landmarks_of
from jaxdelay.run.resolve import Run
from jaxdelay.steady.system import System

_SMOOTH_POINTS = 4  # of a design, at which smooth terms are checked


def reads_time(eq: Equations) -> bool:
    return TIME in union([eq.structure.coefficients, *eq.structure.reads.values()])


def timing_fault(run: Run, points: Values, level: float) -> str | None:
    """What the steps miss at the first of `points` where they do, and a dt that works.

    `level` is a typical size of the states.
    """
    structure = run.model.equations.structure
    for index, (case, landmarks) in enumerate(_cases(run, points, level)):
        windows = windows_of(case, landmarks, run)
        fault = cut_window(run, windows)
        is_smooth = not windows and not structure.tests_an_instant
        if is_smooth and index < _SMOOTH_POINTS:
            fault = unresolved(run, case, landmarks)
        if fault:
            where = ", ".join(f"{name} = {case.p[name]:g}" for name in points)
            return f"at {where}, {fault}" if where else fault
    return None


def window_error(run: Run, points: Values, level: float) -> float:
    """The largest share by which steps of dt, or of dt/2, change a window's length."""
    if not run.model.equations.structure.switches_in_time:
        return 0.0
    errors = [0.0]
    for case, landmarks in _cases(run, points, level):
        # The stretch before the first edge is no part of the long run.
        windows = [each for each in windows_of(case, landmarks, run) if each.start > 0]
        if windows:
            errors += [
                length_errors(run, windows, dt).max() for dt in (run.dt, run.dt / 2)
            ]
    return max(errors)


def _cases(run: Run, points: Values, level: float) -> Iterator[tuple[Case, Floats]]:
    """Each point, with the times at which its equations change their form."""
    eq = run.model.equations
    system = System.of(eq, {**run.model.parameters, **points})
    every = landmarks_of(system, run, level)
    for values, landmarks in zip(system.p.tolist(), every, strict=True):
        p = dict(zip(eq.parameters, values, strict=True))
        yield Case(InTime(eq), p, level), landmarks
