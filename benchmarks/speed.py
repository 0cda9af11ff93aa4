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
import numpy as np
import yardsticks

import jaxdelay as jd

STEPS, PATHS = yardsticks.STEPS, 32_768
SVIR = jd.load_model("svir", "persistence")
HIV = jd.load_model("hiv", "fig2")
SIRS = jd.load_model("sirs", "persistence")
BETAS = np.linspace(8, 16, 256)
RUN = {"t_end": 20, "dt": 0.01, "precision": "float32", "progress": False}


class Workload(NamedTuple):
    path_steps: float
    run: Callable[[], Any]
    agrees_with: str | None = None  # a workload whose mean must be the same


# The speed of the first over that of the second, and the least that is wanted.
TARGETS = [
    ("ensemble", "ensemble: C", 0.5),
    ("sweep", "sweep: C", 0.35),
    ("ensemble", "ensemble: NumPy", 6),
    ("sweep", "sweep: NumPy", 3),
    ("ensemble", "ensemble: Numba, float64", 3),
    ("heun", "heun: vbjax", 10),
    ("ensemble", "ensemble: plain JAX", 20),
    ("hiv", "hiv: diffrax", 8),
    ("float64", "ensemble", 1 / 2),
    ("sweep over a delay", "sweep", 1 / 1.5),
    ("ten times the delays", "ensemble", 1 / 1.5),
    ("sirs, ten times the window", "sirs", 1 / 1.5),
    ("one path, float64", "one path: Numba, float64", 1 / 3),
    ("three forward derivatives", "ensemble", 1 / 3),
    ("three forward derivatives, float64", "float64", 1 / 3),
    ("a small command", "import jax, xarray", 1 / 2.5),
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


def slopes(paths: int, **options: Any) -> Workload:
    wrt = ["beta1", "sigma3", "tau1"]

    def run() -> Any:
        result = jd.sensitivity(SVIR, "mean(I)", wrt, paths=paths, **RUN | options)
        return result["value"]

    return Workload(paths * STEPS, run, "ensemble")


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

    def filtered() -> float:
        return jd.log_likelihood(
            f"{school}.toml",
            data,
            {"in_bed": "poisson(I)"},
            params=point,
            particles=10_000,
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
        "ten times the delays": ours(params={"tau1": 10, "tau2": 20}),
        **{
            scheme: ours(scheme=scheme)
            for scheme in ("heun", "milstein", "sstm", "nsfd", "positive")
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
        "three forward derivatives": slopes(PATHS // 2),
        "three forward derivatives, float64": slopes(PATHS // 2, precision="float64"),
        "three reverse derivatives": slopes(2048, mode="reverse"),
        "particle filter, boarding school, float64": Workload(10_000 * 700, filtered),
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
    try:
        import peers
    except ImportError as error:
        print(f'No peers ({error}). To add them: pip install ".[peers]"')
        return found
    return found | {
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
        rate = f"{rates[name] / 1e6:.3g}" if has_paths else ""
        mean = f"{means[name]:.4g}" if has_paths else ""
        compiling = max(times[name][0] - warm[name], 0)
        print(f"| {name} | {rate} | {warm[name]:.2f} | {compiling:.1f} | {mean} |")
    print("\n| Speed of | over that of | Measured | Target | |\n|---|---|--:|--:|---|")
    for first, second, target in TARGETS:
        if first in rates and second in rates:
            ratio = rates[first] / rates[second]
            verdict = "met" if ratio >= target else "missed"
            print(f"| {first} | {second} | {ratio:.2f} | {target:.2f} | {verdict} |")
    for name, workload in chosen.items():
        other = workload.agrees_with
        if other in means and not math.isclose(means[name], means[other], rel_tol=0.01):
            sys.exit(
                f"{name} gives the mean {means[name]:g}, and {other} {means[other]:g}"
            )


if __name__ == "__main__":
    main()
