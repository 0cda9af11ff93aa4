"""Rate and peak memory of large jobs.

Each case runs in a process of its own, after a warm-up in that process.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time

import models
import numpy as np

import jaxdelay as jd

# Points as (beta1, sigma3), paths, steps, and the kind of job.
# All are svir by euler in float64, but where the kind is a number of patches.
CASES = {
    "small sweep in memory": ((64, 64), 16, 1000, "memory"),
    "100,000 points into a store": ((100, 1000), 16, 1000, "store"),
    "1,000,000 points into a store": ((1000, 1000), 16, 1000, "store"),
    "base": ((4, 4), 2048, 10_000, "memory"),
    "ten times the paths": ((4, 4), 20_480, 10_000, "memory"),
    "ten times the horizon": ((4, 4), 2048, 100_000, "memory"),
    "reverse mode, 10,000 steps": ((1, 1), 1000, 10_000, "reverse"),
    "reverse mode, 100,000 steps": ((1, 1), 1000, 100_000, "reverse"),
    "1,000 patches": ((1, 1), 256, 2000, 1000),
    "10,000 patches": ((1, 1), 256, 2000, 10_000),
}


def measure(name: str) -> dict[str, float]:
    shape, paths, steps, kind = CASES[name]
    model = jd.load_model("svir", "persistence")
    options = {"t_end": steps * 0.01, "paths": paths, "progress": False}
    vary = {
        "beta1": np.linspace(8, 16, shape[0]),
        "sigma3": np.linspace(0, 0.5, shape[1]),
    }
    if shape[0] == 1000:
        rounds = 1  # the largest includes compiling
    elif name.startswith("small"):
        rounds = 4
    else:
        rounds = 2
    seconds = []
    for _ in range(rounds):
        with tempfile.TemporaryDirectory() as folder:
            start = time.perf_counter()
            if isinstance(kind, int):
                patches, stats = models.patches(kind), {"level": "mean(prevalence)"}
                jd.sweep(patches, stats=stats, paths=paths, progress=False)
            elif kind == "reverse":
                jd.sensitivity(
                    model,
                    "mean(I)",
                    ["beta1", "sigma3", "tau1"],
                    mode="reverse",
                    **options,
                )
            else:
                jd.sweep(
                    model,
                    vary,
                    {"level": "mean(I)"},
                    store=folder if kind == "store" else None,
                    **options,
                )
            seconds.append(time.perf_counter() - start)
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_per_unit
    return {
        "seconds": min(seconds),
        "rate": shape[0] * shape[1] * paths * steps / min(seconds),
        "peak": peak,
    }


def main() -> None:
    if sys.argv[1:2] == ["--case"]:
        print(json.dumps(measure(sys.argv[2])))
        return
    print("| Case | Points x paths x steps | Seconds | M path-steps/s | Peak MB |")
    print("|---|---|--:|--:|--:|")
    for name, (shape, paths, steps, _) in CASES.items():
        if any(word in name for word in sys.argv[1:] or [""]):
            command = [sys.executable, __file__, "--case", name]
            measured = json.loads(subprocess.check_output(command))
            size = f"{shape[0] * shape[1]:,} x {paths:,} x {steps:,}"
            print(
                f"| {name} | {size} | {measured['seconds']:.1f} | "
                f"{measured['rate'] / 1e6:.3g} | {measured['peak'] / 1e6:.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
