"""What the kernels would launch and move on an A100, compiled with no GPU present.

Run it with `make accelerators`, or name some of the workloads as arguments. Nothing
is executed, so these are counts and not timings. docs/accelerators.md has the method.
"""

import importlib.util
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
import pandas as pd
from compiled_loops import Program
from jax.experimental import topologies

from jaxdelay.arrays.types import Function, Tree
from jaxdelay.core.noise import seed_words
from jaxdelay.engines.protocol import Tile
from jaxdelay.engines.xla.accelerator import OnAccelerator
from jaxdelay.engines.xla.scalars import WithPackedScalars
from jaxdelay.ensemble.kernel import Inputs, Method
from jaxdelay.ensemble.passes import Pass
from jaxdelay.ensemble.schedule import schedule
from jaxdelay.ensemble.statistics import compile_statistics
from jaxdelay.fitting.building import build_problem
from jaxdelay.run.resolve import resolve

ENGINE = OnAccelerator(memory=80 * 2**30, devices=1)
LANES = 2**20
PARTICLES = 2**16
OPTIONS = {"precision": "float32", "dt": 0.01}
T_END = 100
SLOPES = ("beta1", "beta2", "gamma1")

# An A100 with 80 GB, as XLA describes a device.
A100 = """
platform_name: "CUDA"
device_description_str: "A100"
dnn_version_info { major: 9 minor: 12 }
gpu_device_info {
  cuda_compute_capability { major: 8 }
  core_count: 108
  fpus_per_core: 64
  clock_rate_ghz: 1.41
  device_memory_size: 85100068864
  memory_bandwidth: 2039040000000
  l2_cache_size: 41943040
  threads_per_warp: 32
  threads_per_block_limit: 1024
  threads_per_core_limit: 2048
  shared_memory_per_block: 49152
  shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936
  registers_per_block_limit: 65536
  registers_per_core_limit: 65536
  block_dim_limit_x: 2147483647
  block_dim_limit_y: 65535
  block_dim_limit_z: 65535
}
"""


class Call(NamedTuple):
    """One call of a kernel, and the useful work that it does."""

    kernel: Function
    arguments: tuple[Tree, ...]
    steps: float
    lanes: int


def mean_of_infected(tile: Tile, method: Method) -> Call:
    """The call that the schedule makes for mean(I), with beta1 varied over points."""
    run = resolve("svir", OPTIONS | {"t_end": T_END})
    _, statistics = compile_statistics(run.model, {"level": "mean(I)"})
    work = Pass.of(run, statistics, method=method)
    varied = ("beta1",) if tile.points > 1 else ()
    timetable = schedule(work, varied, tile, ENGINE)
    kernel, calls = timetable.kernel, timetable.calls
    inputs = Inputs(
        fixed=np.array(work.parameters, np.float32),
        varied=np.ones((len(varied), tile.points), np.float32),
        seed=seed_words(0),
        first_path=np.uint32(0),
        burn=np.int32(0),
    )
    carry = None
    if kernel.resumable:
        carry, _ = jax.eval_shape(kernel, inputs, None, calls[0, :0])
    return Call(kernel, (inputs, carry, calls[0]), run.steps / len(calls), tile.lanes)


def particle_filter() -> Call:
    """A noisy observation of I at every unit of time."""
    data = pd.DataFrame({"time": np.arange(1.0, T_END + 1), "seen": 0.1}).set_index(
        "time"
    )
    observe = {"seen": "normal(I, 0.05)"}
    with (
        mock.patch("jaxdelay.fitting.problem.current_engine", lambda: ENGINE),
        mock.patch("jaxdelay.fitting.methods.current_engine", lambda: ENGINE),
        mock.patch("jaxdelay.fitting.particles.current_engine", lambda: ENGINE),
    ):
        options = OPTIONS | {"engine": "xla"}
        problem = build_problem("svir", data, observe, ["beta1"], None, 0, options)
    problem = problem.with_particles(PARTICLES)
    arguments = problem.arguments({}, seed_words(0))
    return Call(problem.kernel, arguments, problem.run.steps, PARTICLES)


WORKLOADS: dict[str, Callable[[], Call]] = {
    "sweep": lambda: mean_of_infected(Tile(LANES // 256, 256, True), Method()),
    "ensemble": lambda: mean_of_infected(Tile(1, LANES), Method()),
    "forward": lambda: mean_of_infected(Tile(1, LANES // 4), Method(wrt=SLOPES)),
    "reverse": lambda: mean_of_infected(
        Tile(1, LANES // 16), Method(wrt=SLOPES, reverse=True)
    ),
    "filter": particle_filter,
}


def use_the_installed_toolkit() -> None:
    """Point XLA at ptxas and libdevice from NVIDIA's wheels, before JAX starts it."""
    package = importlib.util.find_spec("nvidia")
    folders = package.submodule_search_locations if package else None
    toolkits = [Path(folder, "cu13") for folder in folders or []]
    toolkits = [path for path in toolkits if (path / "bin" / "ptxas").exists()]
    if not toolkits:
        sys.exit("This needs Linux and the extra `accelerators`: make accelerators")
    flag = f"--xla_gpu_cuda_data_dir={toolkits[0]}"
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {flag}"
    jax.config.update("jax_platforms", "cpu")
    jax.devices()  # loads the plugin that compiles for CUDA


def compiled_text(call: Call) -> str:
    topology = topologies.get_topology_desc(
        "a100", "cuda", target_config=A100, topology="1x1x1"
    )
    on_the_card = jax.sharding.SingleDeviceSharding(topology.devices[0])

    def described(array: Tree) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=on_the_card)

    arguments = jax.tree.map(described, call.arguments)
    return jax.jit(WithPackedScalars(call.kernel)).lower(*arguments).compile().as_text()


def main(names: list[str]) -> None:
    if unknown := set(names) - set(WORKLOADS):
        sys.exit(f"No workload {min(unknown)}; choose from {', '.join(WORKLOADS)}")
    use_the_installed_toolkit()
    print(f"svir in float32, compiled for an A100 by JAX {jax.__version__}; not run\n")
    print("| Workload | Lanes | Launches per step | Bytes per path-step | Host waits |")
    print("|---|---|---|---|---|")
    for name in names or WORKLOADS:
        call = WORKLOADS[name]()
        cost = Program(compiled_text(call)).cost()
        launches = cost.launches / call.steps
        moved = cost.bytes / call.steps / call.lanes
        waits = "yes" if cost.waits else "no"
        row = f"| {name} | {call.lanes:,} | {launches:.2f} | {moved:.1f} | {waits} |"
        print(row, flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
