"""The searches of `fit` and pypomp's IF2, on measles with 9 free parameters.

All start from the same four points, in float32. Along the way each names its best
estimate so far, and one filter then scores them all. It takes a quarter of an hour.
Words after the command choose among the searches.
"""

import contextlib
import sys
import time
from collections.abc import Callable

import jax
import measles_race
import numpy as np
import pypomp
from scipy.special import logsumexp

import jaxdelay as jd
from jaxdelay.fitting import iterated, search
from jaxdelay.fitting.building import build_problem
from jaxdelay.fitting.evaluating import FIRST_PARTICLES, surface_of
from jaxdelay.workers.crew import assembled

# The first start. The others scatter about it, as those of `fit` do.
START = {"R0": 40, "amplitude": 0.4, "iota": 5, "cohort": 0.4, "sigma": 40}
START |= {"gamma": 22, "sigmaSE": 0.12, "rho": 0.4, "psi": 0.2}
BOUNDS = dict.fromkeys(["amplitude", "cohort", "rho"], (0, 1))
STARTS, SEED = 4, 0
THEIR_PASSES, THEIR_STEP, THEIR_COOLING = 50, 0.02, 0.1
SECONDS_FOR_CMA = 90
RUNS_TO_SCORE = 3

Values = dict[str, float]
Trace = list[tuple[float, Values]]  # seconds, and the estimate by then

peer, model = measles_race.theirs(), measles_race.ours()
observe = {"cases": measles_race.OBSERVE}
options = {"params": START, "precision": "float32", "seed": SEED}
problem = build_problem(model, peer.ys, observe, list(START), BOUNDS, peer.t0, options)
origin = np.array([axis.origin for axis in problem.axes])
starts = search.scattered(origin, STARTS, np.random.default_rng(SEED))


def stopwatch() -> Callable[[], float]:
    began = time.perf_counter()
    return lambda: time.perf_counter() - began


def by_iterated_filtering() -> Trace:
    trace, seconds = [], stopwatch()
    with assembled(problem.run.engine) as crew:
        iterated.iterate(
            problem,
            starts,
            None,
            crew,
            lambda ends: trace.append((seconds(), problem.values_at(ends[0]))),
        )
    return [trace[passes - 1] for passes in (5, 8, 11, iterated.PASSES)]


def by_cma() -> Trace:
    """Its estimate is the mean of its five best points."""
    tried, seconds = [], stopwatch()
    with assembled(problem.run.engine) as crew, contextlib.suppress(TimeoutError):
        surface = surface_of(problem.with_particles(FIRST_PARTICLES), crew)

        def value(z: np.ndarray, label: tuple[int, ...]) -> float:
            if seconds() > SECONDS_FOR_CMA:
                raise TimeoutError
            tried.append((surface.value(z, label), z))
            return tried[-1][0]

        search.explore(surface._replace(value=value), STARTS, SEED, lambda share: None)
    best = [z for _, z in sorted(tried, key=lambda pair: -pair[0])[:5]]
    return [(seconds(), problem.values_at(np.mean(best, axis=0)))]


def by_pypomp() -> Trace:
    """Its passes are one call, so each is taken to need an equal share of the time."""
    fixed = {name: float(model.parameters[name]) for name in peer.canonical_param_names}
    theta = pypomp.PompParameters([fixed | problem.values_at(z) for z in starts])
    steps = {name: THEIR_STEP * (name in START) for name in fixed}
    walk = pypomp.RWSigma(steps).geometric_cooling(THEIR_COOLING)
    seconds = stopwatch()
    peer.mif(
        iterated.PARTICLES, THEIR_PASSES, walk, key=jax.random.key(SEED), theta=theta
    )
    table, whole = peer.traces(), seconds()
    trace = []
    for passes in (10, 20, 35, THEIR_PASSES):
        lately = table[table["iteration"].between(passes - 3, passes)]
        best = lately.groupby("theta_idx")["logLik"].mean().idxmax()
        row = lately[lately["theta_idx"] == best].iloc[-1]
        trace.append((whole * passes / THEIR_PASSES, {k: float(row[k]) for k in START}))
    return trace


def score(values: Values) -> str:
    given = {"t0": peer.t0, "params": values, "precision": "float32"}
    logs = [
        jd.log_likelihood(model, peer.ys, observe, seed=seed, **given)
        for seed in range(RUNS_TO_SCORE)
    ]
    mean = logsumexp(logs) - np.log(len(logs))
    return f"{mean:.1f} ± {np.std(logs, ddof=1) / len(logs) ** 0.5:.1f}"


SEARCHES = {
    "jaxdelay, iterated filtering": by_iterated_filtering,
    "pypomp, IF2": by_pypomp,
    "jaxdelay, CMA-ES": by_cma,
}

if __name__ == "__main__":
    print("| Search | Seconds | Log-likelihood |\n|---|--:|--:|")
    for name, run in SEARCHES.items():
        if not all(word in name for word in sys.argv[1:]):
            continue
        for seconds, values in run():
            print(f"| {name} | {seconds:.0f} | {score(values)} |", flush=True)
    print(f"| The published estimates | | {score({})} |")
