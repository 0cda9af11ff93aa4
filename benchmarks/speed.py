"""Time jaxdelay, through its public API, beside the yardsticks and any peers that are
installed.

All workloads take turns, round after round, and each reports its best warm time. Rates
are in millions of path-steps per second. Unless a name says otherwise: svir, euler,
float32, 2,000 steps.
"""

import argparse
import math
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import models
import numpy as np
import yardsticks

import jaxdelay as jd

STEPS, PATHS = yardsticks.STEPS, 32_768
SVIR = jd.load_model("svir", "persistence")
HIV = jd.load_model("hiv", "fig2")
SIRS = jd.load_model("sirs", "persistence")
AGES = models.ages()
ERLANG = jd.load_model(Path(__file__).with_name("kernel.toml"))
BETAS, AGE_BETAS = np.linspace(8, 16, 256), np.linspace(0.2, 0.4, 32)
LONG_DELAYS = {"tau1": 10, "tau2": 20}
RUN = {"t_end": 20, "dt": 0.01, "precision": "float32", "progress": False}


class Workload(NamedTuple):
    path_steps: float
    run: Callable[[], Any]
    agrees_with: str | None = None  # a workload whose mean must be the same


# The speed of the first is shown over that of the second.
RATIOS = [
    ("ensemble", "ensemble: C"),
    ("sweep", "sweep: C"),
    ("ages, ensemble", "ages, ensemble: C"),
    ("ages, sweep", "ages, sweep: C"),
    ("ages, written out", "ages, ensemble: C"),
    ("1,000 patches", "100 patches"),
    ("a series", "a constant"),
    ("ensemble", "ensemble, on xla"),
    ("sweep", "sweep, on xla"),
    ("ensemble", "ensemble: NumPy"),
    ("sweep", "sweep: NumPy"),
    ("ensemble", "ensemble: Numba, float64"),
    ("heun", "heun: vbjax"),
    ("ensemble", "ensemble: plain JAX"),
    ("hiv", "hiv: diffrax"),
    ("one path, float64", "one path: Numba, float64"),
    ("float64", "ensemble"),
    ("sweep over a delay", "sweep"),
    ("ten times the delays", "ensemble"),
    ("sirs, ten times the window", "sirs"),
    ("Erlang kernel, ten times as long", "Erlang kernel"),
    ("three forward derivatives", "ensemble"),
    ("three forward derivatives, float64", "float64"),
    ("three reverse derivatives", "ensemble"),
    ("three reverse derivatives, ten times the delays", "ten times the delays"),
    ("particle filter", "particle filter, on xla"),
    ("with jumps", "ensemble"),
    ("with regimes", "ensemble"),
    ("counts", "counts: NumPy"),
    ("counts, float64", "counts: NumPy"),
    ("measles", "measles: pypomp"),
]


def ours(
    model: jd.Model = SVIR, vary: Any = None, paths: int = PATHS, **options: Any
) -> Workload:
    points = math.prod(len(values) for values in (vary or {}).values())
    stats = {"level": f"mean({model.infected[0]})"}
    return Workload(
        points * paths * STEPS,
        lambda: jd.sweep(model, vary, stats, paths=paths, **RUN | options)["level"],
    )


def prevalence(
    model: jd.Model, paths: int, betas: Any = (), engine: str = "auto"
) -> Workload:
    """Of one of `models`."""
    vary = {"beta": betas} if len(betas) else None
    stats = {"level": "mean(prevalence)"}
    options = {"paths": paths, "precision": "float32", "progress": False}
    return Workload(
        max(len(betas), 1) * paths * STEPS,
        lambda: jd.sweep(model, vary, stats, engine=engine, **options)["level"],
    )


def counts(precision: str) -> Workload:
    model, options = models.sir_of_counts(), {"paths": PATHS, "progress": False}
    return Workload(
        PATHS * 400,
        lambda: jd.sweep(
            model, None, {"level": "mean(I)"}, precision=precision, **options
        )["level"],
    )


def slopes(paths: int, agrees_with: str = "ensemble", **options: Any) -> Workload:
    wrt = ["beta1", "sigma3", "tau1"]

    def run() -> Any:
        result = jd.sensitivity(SVIR, "mean(I)", wrt, paths=paths, **RUN | options)
        return result["value"]

    return Workload(paths * STEPS, run, agrees_with)


def first_answer(model: str) -> float:
    """The best of three new processes, none of which has a cache of kernels."""
    script = Path(__file__).with_name("first_answer.py")
    command = [sys.executable, script, model, "auto"]
    return min(float(subprocess.check_output(command)) for _ in range(3))


def process(*arguments: str) -> Workload:
    cache = os.environ | {"XDG_CACHE_HOME": tempfile.mkdtemp()}
    command = [sys.executable, *arguments]

    def run() -> int:
        done = subprocess.run(command, check=True, capture_output=True, env=cache)
        return done.returncode

    return Workload(1, run)


def workloads() -> dict[str, Workload]:
    school = Path(__file__).parent.parent / "experiments/models/boarding-school"
    data = jd.read_data(f"{school}.csv")
    point = {"beta": 1.8, "gamma": 0.48, "sigma": 0.4}

    def filtered(engine: str) -> float:
        return jd.log_likelihood(
            f"{school}.toml",
            data,
            {"in_bed": "poisson(I)"},
            params=point,
            particles=10_000,
            engine=engine,
        )

    found = {
        "ensemble": ours(),
        "ensemble: NumPy": Workload(
            8192 * STEPS, lambda: yardsticks.vectorised_numpy([14], 8192), "ensemble"
        ),
        "ensemble: plain JAX": Workload(
            1024 * STEPS, lambda: yardsticks.plain_jax([14], 1024), "ensemble"
        ),
        "sweep": ours(vary={"beta1": BETAS}, paths=256),
        "sweep: NumPy": Workload(
            64 * 256 * STEPS,
            lambda: yardsticks.vectorised_numpy(np.linspace(8, 16, 64), 256),
            "sweep",
        ),
        "sweep over a delay": ours(vary={"tau1": np.linspace(0.5, 2, 256)}, paths=256),
        "float64": ours(precision="float64"),
        "ten times the delays": ours(params=LONG_DELAYS),
        **{
            scheme: ours(scheme=scheme)
            for scheme in ("heun", "milstein", "sstm", "nsfd", "positive", "implicit")
        },
        "hiv": ours(HIV, paths=2 * PATHS),
        "hiv-delay": ours(
            jd.load_model("hiv-delay", "persistence"),
            paths=2 * PATHS,
            t_end=200,
            dt=0.1,
        ),
        "sirs": ours(SIRS),
        "sirs, ten times the window": ours(SIRS, params={"h": 50}),
        "Erlang kernel": ours(ERLANG),
        "Erlang kernel, ten times as long": ours(ERLANG, params={"h": 50}),
        "three forward derivatives": slopes(PATHS // 2),
        "three forward derivatives, float64": slopes(PATHS // 2, precision="float64"),
        "three reverse derivatives": slopes(8192, mode="reverse"),
        "three reverse derivatives, ten times the delays": slopes(
            8192, "ten times the delays", mode="reverse", params=LONG_DELAYS
        ),
        "particle filter": Workload(10_000 * 700, lambda: filtered("auto")),
        "particle filter, on xla": Workload(10_000 * 700, lambda: filtered("xla")),
        "ensemble, on xla": ours(engine="xla"),
        "sweep, on xla": ours(vary={"beta1": BETAS}, paths=256, engine="xla"),
        "ages, ensemble": prevalence(AGES, 8192),
        "ages, sweep": prevalence(AGES, 256, AGE_BETAS),
        "ages, on xla": prevalence(AGES, 2048, engine="xla"),
        "ages, written out": prevalence(models.ages_written_out(), 8192),
        "100 patches": prevalence(models.patches(100), 256),
        "1,000 patches": prevalence(models.patches(1000), 256),
        "a constant": prevalence(models.forced(by_a_series=False), 4 * PATHS),
        "a series": prevalence(models.forced(by_a_series=True), 4 * PATHS),
        "with jumps": ours(models.svir_with_jumps()),
        "with regimes": ours(models.svir_with_regimes()),
        "counts": counts("float32"),
        "counts, float64": counts("float64"),
        "counts: NumPy": Workload(
            4096 * 400, lambda: yardsticks.sir_of_counts(4096), "counts"
        ),
        "one path, float64": Workload(
            10**6, lambda: jd.simulate(SVIR, t_end=10**4, paths=1, progress=False)["I"]
        ),
        "a small command": process(
            "-m", "jaxdelay", "simulate", "svir", "--t-end", "10", "--paths", "16"
        ),
        "import jax, xarray": process("-c", "import jax, xarray"),
    }
    if shutil.which("gcc") and platform.machine() == "x86_64":
        found["ensemble: C"] = Workload(
            PATHS * STEPS, lambda: yardsticks.hand_vectorised_c([14], PATHS), "ensemble"
        )
        found["sweep: C"] = Workload(
            256 * 256 * STEPS, lambda: yardsticks.hand_vectorised_c(BETAS, 256), "sweep"
        )
        found["ages, ensemble: C"] = Workload(
            8192 * STEPS, lambda: yardsticks.ages_in_c([0.3], 8192), "ages, ensemble"
        )
        found["ages, sweep: C"] = Workload(
            8192 * STEPS, lambda: yardsticks.ages_in_c(AGE_BETAS, 256), "ages, sweep"
        )
    try:
        import measles_race
        import peers
    except ImportError as error:
        print(f'No peers ({error}). To add them: pip install ".[peers]"')
        return found
    particle_steps = measles_race.PARTICLES * measles_race.STEPS
    return found | {
        "measles": Workload(particle_steps, measles_race.in_jaxdelay),
        "measles: pypomp": Workload(particle_steps, measles_race.in_pypomp, "measles"),
        "ensemble: Numba, float64": Workload(
            16384 * STEPS, lambda: peers.numba_loop(16384), "ensemble"
        ),
        "heun: vbjax": Workload(1024 * STEPS, lambda: peers.vbjax_heun(1024), "heun"),
        "hiv: diffrax": Workload(
            16384 * STEPS, lambda: peers.diffrax_hiv(16384), "hiv"
        ),
        "one path: Numba, float64": Workload(
            10**6, lambda: peers.numba_loop(1, 10**6), "one path, float64"
        ),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "words", nargs="*", help="run only the workloads whose names hold one of these"
    )
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    chosen = {
        k: v
        for k, v in workloads().items()
        if not arguments.words or any(word in k for word in arguments.words)
    }
    times: dict[str, list[float]] = {name: [] for name in chosen}
    means = {}
    for _ in range(1 + arguments.rounds):
        for name, workload in chosen.items():
            start = time.perf_counter()
            means[name] = float(np.mean(workload.run()))
            times[name].append(time.perf_counter() - start)
    warm = {name: min(seconds[1:]) for name, seconds in times.items()}
    rates = {name: chosen[name].path_steps / warm[name] for name in chosen}
    print(
        f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores, "
        f"Python {platform.python_version()}, JAX {jax.__version__}\n"
    )
    print("| Workload | M path-steps/s | Warm, s | Compiling, s | Mean |")
    print("|---|--:|--:|--:|--:|")
    for name in sorted(chosen):
        has_paths = chosen[name].path_steps > 1
        rate = f"{rates[name] / 1e6:.4g}" if has_paths else ""
        mean = f"{means[name]:.4g}" if has_paths else ""
        compiling = max(times[name][0] - warm[name], 0)
        print(f"| {name} | {rate} | {warm[name]:.2f} | {compiling:.1f} | {mean} |")
    print("\n| Speed of | over that of | Ratio |\n|---|---|--:|")
    for first, second in RATIOS:
        if first in rates and second in rates:
            print(f"| {first} | {second} | {rates[first] / rates[second]:.3g} |")
    if not arguments.words:
        print("\n| First answer | Seconds |\n|---|--:|")
        for model in ("svir", "200 scalar states", "1,000 patches"):
            print(f"| {model} | {first_answer(model):.2f} |")
    for name, workload in chosen.items():
        other = workload.agrees_with
        if other in means and not math.isclose(means[name], means[other], rel_tol=0.01):
            sys.exit(
                f"{name} gives the mean {means[name]:g}, and {other} {means[other]:g}"
            )


if __name__ == "__main__":
    main()
