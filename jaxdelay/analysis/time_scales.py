"""How fine and how long a run must be, to see all of a model's dependence on t.

The rates are sampled at times over many decades. A stretch from T/2 to T is typical if
they range over it as they do in the far future. The first such T stands for the period
of the forcing, and a run must go well past the last T that is not typical.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxdelay.arrays.types import Floats, Mask
from jaxdelay.ensemble.invasion.rate import Survey
from jaxdelay.steady.scales import FAR_TIMES, block, finite

STEPS_IN_A_PERIOD = 200
_PERIODS = 8  # in the first run
_PAST_THE_LAST_CHANGE = 4  # times as long

_OCTAVE = int(np.searchsorted(FAR_TIMES, 2 * FAR_TIMES[0]))  # samples from T/2 to T
_FAR_FUTURE = 8  # octaves
_RANGE = (0.1, 0.9)  # quantiles
_TYPICAL = 0.35  # the share of a rate's whole range by which those may differ
_RARE = 1e-60  # an amount of infection
_OFF_REST = 1.1  # the host is taken this far from its rest, where its drift shows
_ROUNDING = 1e-9


class TimeScales(NamedTuple):
    period: float  # roughly; infinite with no forcing
    horizon: float  # the least that will do


def time_scales(survey: Survey, x: Floats) -> TimeScales:
    """Those of the disease-free state x."""
    rates = _varying_rates(survey, x) if survey.system.reads_time else np.zeros(0)
    if not rates.size:
        return TimeScales(math.inf, 0.0)
    future = np.quantile(rates[-_FAR_FUTURE * _OCTAVE :], _RANGE, axis=0)
    typical = _typical_stretches(rates, future)
    if not typical.any():
        return TimeScales(math.inf, math.inf)

    ends = FAR_TIMES[_OCTAVE - 1 :]
    # A lone stretch that is not typical has only been sampled in step with the period.
    half = _OCTAVE // 2
    lasting = np.convolve(~typical, np.ones(half), "same") >= half
    settled = _PAST_THE_LAST_CHANGE * float(ends[lasting].max(initial=0))
    if typical[0]:
        # Pulses are too brief to show in the ranges, so go by the first of them.
        first = float(FAR_TIMES[np.argmax((rates != rates[0]).any(1))])
        shortest = survey.rates.step * STEPS_IN_A_PERIOD / 10
        return TimeScales(max(first, shortest), max(_PERIODS * first, settled))
    period = float(ends[np.argmax(typical)])
    goes_on = np.ptp(future, axis=0).any()
    return TimeScales(period, max(_PERIODS * period if goes_on else 0, settled))


def _varying_rates(survey: Survey, x: Floats) -> Floats:
    """Over (time, rate): those of growth, of the host and of noise that change."""
    system, roles = replace(survey.system, times=(0.0,), weights=(1.0,)), survey.roles
    seeded = np.where(roles.spreading, _RARE, np.where(roles.host, _OFF_REST * x, x))
    slopes = system.slopes(np.repeat(seeded, len(FAR_TIMES), 0), FAR_TIMES)
    growth = block(slopes.at_rest, roles.spreading).sum(2)
    noise = slopes.noise_size.sum((1, 2))[:, None]
    rates = finite(np.concatenate([growth, slopes.drift[:, roles.host], noise], 1))
    varying: Floats = rates[:, np.ptp(rates, axis=0) > _ROUNDING * np.abs(rates).max(0)]
    return varying


def _typical_stretches(rates: Floats, future: Floats) -> Mask:
    ranges = np.quantile(sliding_window_view(rates, _OCTAVE, axis=0), _RANGE, axis=2)
    allowed = _TYPICAL * np.ptp(rates, axis=0)
    typical: Mask = np.all(np.abs(ranges - future[:, None]) <= allowed, axis=(0, 2))
    return typical
