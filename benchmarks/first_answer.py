"""Seconds from a loaded model to its first sweep's result, in a new process."""

import sys
import time

import jax
import models

import jaxdelay as jd

MODELS = {
    "svir": lambda: jd.load_model("svir", "persistence"),
    "200 scalar states": lambda: models.ring_written_out(100),
    "1,000 patches": lambda: models.patches(1000),
}

if __name__ == "__main__":
    model, sweep = MODELS[sys.argv[1]](), jd.sweep  # naming it imports it
    jax.devices()
    steps = 2000 * model.run["dt"]
    start = time.perf_counter()
    sweep(model, t_end=steps, paths=256, precision="float32", engine=sys.argv[2])
    print(time.perf_counter() - start)
