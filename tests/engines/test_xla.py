"""What the kernels compile to, on this machine and for accelerators."""

import os
import re
import subprocess
import sys
from dataclasses import replace

import jax
import numpy as np
import pytest
import xarray as xr
from helpers import SCHEMES, model

import jaxdelay as jd
from jaxdelay.arrays import devices
from jaxdelay.engines.protocol import Tile, Workload
from jaxdelay.engines.xla.accelerator import OnAccelerator
from jaxdelay.engines.xla.compiling import compiled
from jaxdelay.engines.xla.cpu import OnCpu
from jaxdelay.ensemble.kernel import Inputs, Kernel, Method
from jaxdelay.ensemble.statistics import compile_statistics
from jaxdelay.run.planning import plan_for
from jaxdelay.run.resolve import resolve

GAMMA = model(
    {"x": 1},
    {"h": 1},
    dx="-integral(s*exp(-s)*x(t - s), s, 0, h)*dt + x*dW",
    run={"t_end": 1, "dt": 0.01},
)


CPU, CARD = OnCpu(), OnAccelerator(memory=2**33, devices=1)


def kernel_and_arguments(
    built, varied, precision, engine=CPU, scheme="euler", **method
):
    run = resolve(built, {"precision": precision, "scheme": scheme})
    _, statistics = compile_statistics(
        run.model, {"a": f"mean({run.model.states[-1]})"}
    )
    plan, p = replace(plan_for(run), idioms=engine.idioms()), run.model.parameters
    inputs = Inputs(
        fixed=np.array(list(p.values()), precision),
        varied=np.full((1, 4), p[varied], precision),
        seed=np.zeros(2, np.uint32),
        first_path=np.uint32(0),
        burn=np.int32(0),
    )
    tile = Tile(4, 128)
    kernel = Kernel(
        plan, statistics, Method(**method), (varied,), tile, 16, known_stops=(100,)
    )
    return kernel, (inputs, None, np.int32([0, 100]))


@pytest.mark.parametrize(
    ("platform", "precision"), [("cuda", "float64"), ("tpu", "float32")]
)
@pytest.mark.parametrize(
    ("built", "varied", "settings"),
    [
        *(("svir", "tau1", {"scheme": scheme}) for scheme in SCHEMES[:2]),
        *(
            pytest.param("svir", "tau1", {"scheme": scheme}, marks=pytest.mark.slow)
            for scheme in SCHEMES[2:]
        ),
        ("sirs", "h", {"wrt": ("h",)}),
        ("hiv-delay", "lam", {"wrt": ("omega",), "reverse": True}),
        (GAMMA, "h", {}),
    ],
)
def test_kernels_lower_for_accelerators(platform, precision, built, varied, settings):
    kernel, arguments = kernel_and_arguments(built, varied, precision, CARD, **settings)
    with devices.precision(precision):
        text = jax.export.export(jax.jit(kernel), platforms=[platform])(
            *arguments
        ).mlir_module()
    assert "stablehlo.while" in text and "custom_call" not in text
    assert ("f64" in text) == (precision == "float64")


def test_the_accelerator_form_gives_the_same_numbers():
    results = []
    for engine in (CPU, CARD):
        kernel, arguments = kernel_and_arguments(GAMMA, "h", "float64", engine)
        with devices.precision("float64"):
            _, measured = engine.run(kernel, *arguments)
        results.append(np.asarray(measured.values["a"]))
    np.testing.assert_allclose(*results, rtol=1e-12)


def test_accelerator_tiles_fit_the_memory_and_feed_every_device():
    large = Workload(points=1000, paths=10**5, cost=1, lane_bytes=10**4, values=0)
    assert OnAccelerator(memory=3 * 10**9, devices=1).tile(large).lanes == 10**5
    small = Workload(points=64, paths=256, cost=1, lane_bytes=10**3, values=0)
    assert OnAccelerator(memory=10**10, devices=4).tile(small).lanes == 64 * 256 // 4


@pytest.mark.parametrize(
    ("built", "varied", "settings"),
    [
        ("svir", "tau1", {"scheme": "heun"}),
        ("sirs", "beta", {}),
        ("svir", "beta1", {"wrt": ("tau1", "beta2")}),
    ],
)
def test_the_compiled_step_is_one_function_and_does_not_copy_the_ring(
    built, varied, settings
):
    kernel, arguments = kernel_and_arguments(built, varied, "float32", **settings)
    text = compiled(kernel, *arguments, in_one_function=True).as_text()
    assert "xla_cpu_small_call" in text
    ring = rf"f32\[(\d+,)?({'|'.join(map(str, kernel.plan.rows))}),4,128\]\S* "
    bodies = set(re.findall(r"body=(%[\w.]+)", text))
    steps = [
        part
        for part in text.split("\n\n")
        if part.split(" ")[0] in bodies and " while(" not in part
    ]
    writes = [
        line
        for part in steps
        for line in part.splitlines()
        if re.search(rf"= {ring}(copy|fusion)\(", line)
    ]
    assert writes and all(
        "dynamic-update-slice" in line.split(" = ")[0] for line in writes
    ), writes


@pytest.mark.slow
def test_one_and_four_devices_give_the_same_results():
    code = """
import sys, jax, jaxdelay as jd
from jaxdelay.engines.xla.cpu import OnCpu
used, real = set(), OnCpu.run
def run(*args):
    result = real(*args)
    used.update(result[1].diverged.devices())
    return result
OnCpu.run = run
for engine in ("xla", "auto"):
    result = jd.sweep("hiv-delay", {"omega": [1, 2.05]}, paths=16384, engine=engine)
    jd.save_result(result, f"{engine}.nc")
assert len(used) == jax.device_count() == 4
"""
    flags = {
        "XLA_FLAGS": "--xla_force_host_platform_device_count=4",
        "JAX_PLATFORMS": "cpu",
    }
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | flags)
    for engine in ("xla", "auto"):
        xr.testing.assert_identical(
            jd.load_result(f"{engine}.nc"),
            jd.sweep("hiv-delay", {"omega": [1, 2.05]}, paths=16384, engine=engine),
        )


def test_a_model_whose_parameters_all_cancel_still_compiles():
    built = model({"x": 1}, {"a": 2}, dx="where(0, a, 1)*dt + where(0, a, 0)*dW")
    for engine in ("xla", "auto"):
        result = jd.sweep(
            built, {"a": [1, 2]}, "final(x)", t_end=1, dt=0.5, engine=engine
        )
        assert result["final_x"].values.tolist() == [2, 2]
