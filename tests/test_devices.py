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
from jaxdelay.core import compiler
from jaxdelay.ensemble import layout
from jaxdelay.ensemble.kernel import Inputs, Kernel, Tile
from jaxdelay.ensemble.statistics import compile_statistics
from jaxdelay.run.planning import plan_for
from jaxdelay.run.resolve import resolve

GAMMA = model(
    {"x": 1},
    {"h": 1},
    dx="-integral(s*exp(-s)*x(t - s), s, 0, h)*dt + x*dW",
    run={"t_end": 1, "dt": 0.01},
)


def kernel_and_arguments(own, varied, precision, cpu=True, scheme="euler", **settings):
    run = resolve(own, {"precision": precision, "scheme": scheme})
    statistics = compile_statistics(run.model, {"a": f"mean({run.model.states[-1]})"})[
        1
    ]
    plan, p = replace(plan_for(run), cpu=cpu), run.model.parameters
    inputs = Inputs(
        np.array(list(p.values()), precision),
        np.full((1, 4), p[varied], precision),
        np.zeros(4, np.uint32),
    )
    return Kernel(plan, statistics, (varied,), Tile(4, 128), 16, **settings), (
        inputs,
        None,
        np.int32([0, 100]),
    )


@pytest.mark.parametrize(
    ("platform", "precision"), [("cuda", "float64"), ("tpu", "float32")]
)
@pytest.mark.parametrize(
    ("own", "varied", "settings"),
    [
        *(("svir", "tau1", {"scheme": scheme}) for scheme in SCHEMES),
        ("sirs", "h", {"wrt": ("h",)}),
        ("hiv-delay", "lam", {"wrt": ("omega",), "reverse": (100,)}),
        (GAMMA, "h", {}),
    ],
)
def test_kernels_lower_for_accelerators(platform, precision, own, varied, settings):
    kernel, arguments = kernel_and_arguments(
        own, varied, precision, cpu=False, **settings
    )
    with compiler.precision(precision):
        text = jax.export.export(jax.jit(kernel), platforms=[platform])(
            *arguments
        ).mlir_module()
    assert "stablehlo.while" in text and "custom_call" not in text
    assert ("f64" in text) == (precision == "float64")


def test_the_accelerator_form_gives_the_same_numbers():
    results = []
    for cpu in (True, False):
        kernel, arguments = kernel_and_arguments(GAMMA, "h", "float64", cpu)
        with compiler.precision("float64"):
            results.append(
                np.asarray(compiler.run(kernel, *arguments, whole=cpu)[1]["a"])
            )
    np.testing.assert_allclose(*results, rtol=1e-12)


def test_accelerator_tiles_fit_the_memory_and_feed_every_device():
    assert layout.wide_tile(1000, 10**5, 10**4, 3 * 10**9, 1).lanes == 10**5
    assert layout.wide_tile(64, 256, 10**3, 10**10, 4).lanes == 64 * 256 // 4


@pytest.mark.parametrize(
    ("own", "varied", "settings"),
    [
        ("svir", "tau1", {"scheme": "heun"}),
        ("sirs", "beta", {}),
        ("svir", "beta1", {"wrt": ("tau1", "beta2")}),
    ],
)
def test_the_compiled_step_is_one_function_and_does_not_copy_the_ring(
    own, varied, settings
):
    kernel, arguments = kernel_and_arguments(own, varied, "float32", **settings)
    text = compiler.compiled(kernel, *arguments).as_text()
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


def test_one_and_four_devices_give_the_same_results():
    code = """
import sys, jax, jaxdelay as jd
from jaxdelay.core import compiler
used, real = set(), compiler.run
def run(*args):
    result = real(*args)
    used.update(result[1]["diverged"].devices())
    return result
compiler.run = run
jd.save_result(jd.sweep("hiv-delay", {"omega": [1, 2.05]}, paths=16384), "result.nc")
assert len(used) == jax.device_count() == 4
"""
    flags = {
        "XLA_FLAGS": "--xla_force_host_platform_device_count=4",
        "JAX_PLATFORMS": "cpu",
    }
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | flags)
    xr.testing.assert_identical(
        jd.load_result("result.nc"),
        jd.sweep("hiv-delay", {"omega": [1, 2.05]}, paths=16384),
    )


def test_a_model_whose_parameters_all_cancel_still_compiles():
    own = model({"x": 1}, {"a": 2}, dx="where(0, a, 1)*dt + where(0, a, 0)*dW")
    assert jd.sweep(own, {"a": [1, 2]}, "final(x)", t_end=1, dt=0.5)[
        "final_x"
    ].values.tolist() == [2, 2]
