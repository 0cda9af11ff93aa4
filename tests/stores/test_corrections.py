"""Stores that release 0.1.0 made never mix its numbers with corrected ones."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT

import jaxdelay as jd

RELEASED = ROOT / "tests" / "formats" / "1"
SWEEPS = {
    "switch": ("switch", {"k": [1, 2]}, "final(x)", {}),
    "rounded": (
        "switch",
        {"k": [1, 2]},
        "final(x)",
        {"params": {"start": 16.1}, "t_end": 20},
    ),
    "kernel": ("kernel", {"k": [1, 2]}, "final(x)", {}),
    "invasion": ("model", {"beta": [0.3, 0.4]}, "invasion_rate()", {"paths": 2}),
}
CORRECTED = pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("rounded", "comparison with t"),
        ("kernel", "a kernel"),
        ("invasion", "invasion rate"),
    ],
)


def again(name, finished):
    shutil.copytree(RELEASED / f"{name}.zarr", "s.zarr")
    if not finished:
        Path("s.zarr/diverged/0").unlink()
    file, vary, statistic, options = SWEEPS[name]
    return jd.sweep(
        RELEASED / f"{file}.toml", vary, {"r": statistic}, store="s.zarr", **options
    )


def test_a_store_resumes_if_its_switches_fall_on_the_same_steps():
    np.testing.assert_allclose(again("switch", finished=False)["r"], [0.1, 0.2])


@CORRECTED
def test_an_unfinished_store_says_why_it_cannot_go_on_and_still_opens(name, reason):
    with pytest.raises(jd.JaxdelayError, match=f"{reason}.* cannot be resumed"):
        again(name, finished=False)
    assert not Path("s.zarr/diverged/0").exists()
    with pytest.warns(jd.JaxdelayWarning, match="2 of 2 points"):
        kept = jd.load_result("s.zarr")
    np.testing.assert_array_equal(
        kept["r"], jd.load_result(RELEASED / f"{name}.zarr")["r"]
    )


@CORRECTED
def test_a_finished_store_gives_its_old_numbers_and_says_so(name, reason):
    with pytest.warns(jd.JaxdelayWarning, match=f"{reason}.* old numbers"):
        found = again(name, finished=True)
    np.testing.assert_array_equal(
        found["r"], jd.load_result(RELEASED / f"{name}.zarr")["r"]
    )
