"""Saving and loading: threads, names and permissions."""

import os
import stat
import subprocess
import sys
import unicodedata

import pytest
import xarray as xr
from helpers import ROOT, model
from hypothesis import given
from hypothesis import strategies as st

import jaxdelay as jd
from jaxdelay.files import atomically
from jaxdelay.stores import aliases

RUN = ROOT / "tests/formats/1/run.nc"
OHM, OMEGA = "\u2126", "\u03a9"


@pytest.mark.slow
def test_four_threads_save_and_load_at_once():
    """In a process of its own, because the failure is a crash."""
    code = """
import sys
from concurrent.futures import ThreadPoolExecutor
import jaxdelay as jd
run = jd.load_result(sys.argv[1])
def round_trip(number):
    jd.save_result(run, f"{number}.nc")
    return jd.load_result(f"{number}.nc").identical(run)
with ThreadPoolExecutor(4) as pool:
    assert all(pool.map(round_trip, range(60)))
"""
    subprocess.run([sys.executable, "-c", code, str(RUN)], check=True)


@pytest.mark.parametrize("as_table", [False, True])
def test_names_that_netcdf_cannot_hold_come_back(as_table):
    both = model({"x": 1}, {OHM: 1, OMEGA: 2}, dx=f"({OHM} - {OMEGA}*x)*dt")
    vary = {OHM: [1, 2], OMEGA: [3, 4]}
    if as_table:
        vary = jd.sample(vary, 2)
    long_text = "final(" + " + ".join(["x"] * 150) + ")"
    result = jd.sweep(both, vary, long_text, t_end=1, dt=0.5, store="s.zarr")
    assert max(map(len, result.data_vars)) > 256
    jd.save_result(result, "r.nc")
    xr.testing.assert_identical(jd.load_result("r.nc"), result)
    xr.testing.assert_equal(jd.load_result("s.zarr"), result)


NAMES = st.text("kK\u212a\u2126\u03a9\u03c9ßs", min_size=1, max_size=2)


@given(st.lists(NAMES | NAMES.map(lambda name: name * 150), unique=True))
def test_aliases_keep_all_names_apart(names):
    alias = aliases.folder_aliases(names)
    folders = [alias.get(name, name) for name in names]
    caseless = {unicodedata.normalize("NFD", folder).casefold() for folder in folders}
    assert len(caseless) == len(names)
    assert all(len(folder.encode()) < 256 for folder in folders)


@pytest.mark.parametrize("name", ["r.nc", "r.csv"])
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_a_file_that_is_replaced_keeps_its_mode(name, mode):
    run = jd.load_result(RUN)
    jd.save_result(run, name)
    os.chmod(name, mode)
    jd.save_result(run, name)
    assert stat.S_IMODE(os.stat(name).st_mode) == mode


def test_a_private_file_is_private_while_it_is_written(tmp_path):
    (tmp_path / "secret").touch(0o600)
    with atomically("secret") as scratch:
        scratch.write_text("new")
        assert stat.S_IMODE(scratch.stat().st_mode) == 0o600
