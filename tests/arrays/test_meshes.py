"""`solve` on several devices gives the paths that it gives on one.

Devices are made before JAX starts, so the test runs this file as a program.
"""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT, model
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxdelay as jd
from jaxdelay.arrays.host import on_host


@pytest.mark.parametrize(
    "what", ["paths", pytest.param("gradients", marks=pytest.mark.slow)]
)
@pytest.mark.slow
def test_solve_on_a_mesh_and_on_a_second_device(what):
    environment = os.environ | {
        "XLA_FLAGS": "--xla_force_host_platform_device_count=2",
        "JAX_PLATFORMS": "cpu",
        "JAX_ENABLE_X64": "1",
        "PYTHONPATH": os.pathsep.join([str(ROOT / "tests"), str(ROOT)]),
    }
    subprocess.run(
        [sys.executable, __file__, what],
        check=True,
        env=environment,
    )


def main(with_gradients):
    every_kind_of_delay = model(
        {"x": "1 + t"},
        {"tau": 0.83},
        dx="(-x(t - tau) - integral(x(t - s), s, 0, 0.55)"
        " + integral(exp(-s)*x(t - s), s, 0, 0.3))*dt + 0.5*dW",
        run={"dt": 0.1, "t_end": 1, "max_delay": 1},
    )
    key = jax.random.key(1)
    mesh = jax.make_mesh((2,), ("lane",), axis_types=(AxisType.Explicit,))
    split = PartitionSpec("lane")

    def last(tau=0.83, path=0, key=key):
        return jd.solve(every_kind_of_delay, {"tau": tau}, key, path=path).ys["x"][-1]

    cases = [(lambda path: last(path=path), jnp.arange(4))]
    if with_gradients:
        cases.append((jax.grad(last), jnp.array([0.31, 0.52, 0.73, 0.94])))
    for function, lanes in cases:
        mapped = jax.vmap(function)
        expected = mapped(lanes)
        sharded = jax.device_put(lanes, NamedSharding(mesh, split))
        by_shard = jax.shard_map(mapped, mesh=mesh, in_specs=split, out_specs=split)
        for transformed in (mapped, by_shard):
            result = jax.jit(transformed)(sharded)
            np.testing.assert_allclose(result, expected, rtol=1e-12)
            assert not result.sharding.is_fully_replicated

    second = jax.devices()[1]
    result = last(key=jax.device_put(key, second))
    np.testing.assert_allclose(result, last(), rtol=1e-12)
    assert result.devices() == {second}

    def where_it_runs(x):
        assert jax.default_device.value == jax.devices()[0]
        return x

    with jax.default_device(second):  # as an accelerator would be
        on_host(where_it_runs, 1.0)


if __name__ == "__main__":
    main(with_gradients=sys.argv[1] == "gradients")
