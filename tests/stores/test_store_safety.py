"""Stores on real disks: power cuts, names, locks and moves.

The reference for every value is the same sweep in memory.
"""

import errno
import os
import pickle
import shutil
import socket
import stat
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from helpers import ROOT, model

import jaxdelay as jd
from jaxdelay.stores import reading, store
from jaxdelay.workers import units

FORMATS = ROOT / "tests" / "formats"
MODEL = model(
    {"x": 1},
    {"k": 1},
    dx="-k*x*dt + 0.2*x*dW",
    thresholds={"R": "k", "undefined": "sqrt(-k)"},
    run={"t_end": 1, "dt": 0.1},
)
DAMAGES = {
    "missing": Path.unlink,
    "empty": lambda file: file.write_bytes(b""),
    "cut short": lambda file: file.write_bytes(file.read_bytes()[:-5]),
    "zeros": lambda file: file.write_bytes(bytes(file.stat().st_size)),
    "zeros after the header": lambda file: wipe(file, 16),
}


def wipe(file, kept):
    content = file.read_bytes()
    file.write_bytes(content[:kept].ljust(len(content), b"\0"))


@pytest.fixture
def small_boxes(monkeypatch):
    """Two points to a chunk, so five make two full chunks and one at the edge."""
    real = units.choose_layout
    monkeypatch.setattr(
        units, "choose_layout", lambda *a: real(*a)._replace(chunk=(2,))
    )


@pytest.fixture
def written(monkeypatch):
    """The boxes that sweeps write."""
    real, boxes = store.Store.write, []

    def write(self, box, chunk):
        boxes.append(box)
        real(self, box, chunk)

    monkeypatch.setattr(store.Store, "write", write)
    return boxes


def sweep(**options):
    stats = {"level": "mean(x)", "course": "curve(x)"}
    return jd.sweep(MODEL, {"k": [1, 2, 3, 4, 5]}, stats, **{"paths": 4} | options)


@pytest.mark.usefixtures("small_boxes")
@pytest.mark.parametrize("damage", DAMAGES)
def test_chunks_lost_to_a_power_cut_are_reported_and_recomputed(damage, written):
    expected = sweep()
    sweep(store="s.zarr")
    for chunks in (["level/0", "R/2"], ["course_sd/0.0", "went_negative/2"]):
        for chunk in chunks:
            DAMAGES[damage](Path("s.zarr", chunk))
        with pytest.warns(jd.JaxdelayWarning, match="damaged.* 3 of 5 points"):
            opened = jd.load_result("s.zarr").load()
        np.testing.assert_array_equal(opened["diverged"].isnull(), [1, 1, 0, 0, 1])
        written.clear()
        xr.testing.assert_identical(sweep(store="s.zarr"), expected)
        assert written == [(slice(0, 2),), (slice(4, 5),)]


@pytest.mark.usefixtures("small_boxes")
def test_a_broken_flag_and_broken_notes_are_recomputed():
    sweep(store="s.zarr")
    Path("s.zarr/diverged/2").write_bytes(b"")
    Path("s.zarr/.partial.npz").write_bytes(b"PK\x03\x04 cut short")
    with pytest.warns(jd.JaxdelayWarning, match="unfinished: 1 of 5"):
        jd.load_result("s.zarr")
    xr.testing.assert_identical(sweep(store="s.zarr"), sweep())


def test_a_lost_coordinate_and_summary_are_written_again():
    expected = sweep(store="s.zarr")
    Path("s.zarr/k/0").unlink()
    with pytest.raises(jd.JaxdelayError, match=r"lost the values of k.*again"):
        jd.load_result("s.zarr")
    Path("s.zarr/.zmetadata").write_bytes(b"")
    xr.testing.assert_identical(sweep(store="s.zarr"), expected)
    xr.testing.assert_equal(jd.load_result("s.zarr"), expected)


@pytest.mark.parametrize("name", ["k", "time"])
def test_a_wiped_coordinate_is_refused_and_written_again(name):
    expected = sweep(store="s.zarr")
    wipe(Path("s.zarr", name, "0"), 16)
    with pytest.raises(jd.JaxdelayError, match=f"lost the values of {name}"):
        jd.load_result("s.zarr")
    xr.testing.assert_identical(sweep(store="s.zarr"), expected)


def test_any_changed_bit_of_the_values_is_found(monkeypatch):
    expected = sweep(store="s.zarr")
    file = Path("s.zarr/level/0")
    content = bytearray(file.read_bytes())
    content[-3] ^= 1
    file.write_bytes(content)
    with pytest.warns(jd.JaxdelayWarning, match="damaged.* 5 of 5 points"):
        assert jd.load_result("s.zarr")["level"].isnull().all()
    monkeypatch.setattr(reading, "_DECODE_BELOW", 0)
    with pytest.raises(jd.JaxdelayError, match=r"level/0 .* damaged"):
        jd.load_result("s.zarr").load()
    xr.testing.assert_identical(sweep(store="s.zarr"), expected)
    xr.testing.assert_equal(xr.open_zarr("s.zarr", chunks=None), expected)


def test_a_large_chunk_that_is_wiped_after_its_first_block():
    arguments = (MODEL, {"k": np.linspace(0.1, 1, 2000)}, {"level": "final(x)"})
    expected = jd.sweep(*arguments, paths=4, store="s.zarr")
    wipe(Path("s.zarr/level/0"), 4096)
    with pytest.warns(jd.JaxdelayWarning, match="damaged"):
        assert jd.load_result("s.zarr")["level"][0].isnull()
    resumed = jd.sweep(*arguments, paths=4, store="s.zarr")
    xr.testing.assert_identical(resumed, expected)


def test_values_that_are_rightly_nan_are_not_taken_for_losses(written):
    first = sweep(store="s.zarr", paths=1)
    assert first["level_sd"].isnull().all() and first["undefined"].isnull().all()
    written.clear()
    xr.testing.assert_identical(sweep(store="s.zarr", paths=1), first)
    xr.testing.assert_equal(jd.load_result("s.zarr"), first)
    assert not written


def test_a_store_of_format_1_recomputes_a_lost_chunk():
    shutil.copytree(FORMATS / "1/sweep.zarr", "s.zarr")
    Path("s.zarr/level/0").unlink()
    vary = {"beta": [0.3, 0.4, 0.5, 0.6]}
    arguments = (FORMATS / "1/model.toml", vary, {"level": "mean(I)"})
    resumed = jd.sweep(*arguments, paths=2, store="s.zarr")
    xr.testing.assert_allclose(resumed, jd.sweep(*arguments, paths=2), rtol=1e-6)


def alike_names(**options):
    """The sweep of the sample of format 2."""
    alike = model(
        {"x": 1},
        {"b": 1, "B": 2},
        dx="(B - b*x)*dt",
        thresholds={"K1": "b", "k1": "B"},
        run={"t_end": 1, "dt": 0.5},
    )
    stats = {"Diverged": "final(x)", "aux": "max(x)"}
    return jd.sweep(alike, {"b": [1, 2], "B": [3, 4, 5]}, stats, **options)


def test_names_that_differ_only_in_case_get_different_folders(written):
    expected = alike_names()
    xr.testing.assert_identical(alike_names(store="s.zarr"), expected)
    folders = [name.lower() for name in os.listdir("s.zarr")]
    assert len(set(folders)) == len(folders) and "aux" not in folders
    written.clear()
    xr.testing.assert_identical(alike_names(store="s.zarr"), expected)
    assert not written
    jd.save_result(jd.load_result("s.zarr"), "s.nc")
    xr.testing.assert_equal(jd.load_result("s.nc"), expected)


def test_a_store_of_format_2_opens_and_resumes():
    shutil.copytree(FORMATS / "2/names.zarr", "s.zarr")
    stored = jd.load_result("s.zarr").load()
    np.testing.assert_array_equal(stored["K1"].sel(B=3), [1, 2])
    np.testing.assert_array_equal(stored["k1"].sel(b=1), [3, 4, 5])
    xr.testing.assert_equal(alike_names(store="s.zarr"), stored)


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def no_locks(request, monkeypatch):
    def flock(*args):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)


@pytest.mark.usefixtures("no_locks")
def test_without_locks_a_killed_writer_is_named_and_can_be_replaced(monkeypatch):
    real, markers = store.Store.write, []

    def write(self, box, chunk):
        markers.append(Path("s.zarr/.writer").read_text())
        with pytest.raises(jd.JaxdelayError, match=f"process {os.getpid()} on"):
            sweep(store="s.zarr")
        real(self, box, chunk)

    with monkeypatch.context() as patch:
        patch.setattr(store.Store, "write", write)
        patch.setattr(socket, "gethostname", lambda: "node17")
        with pytest.warns(jd.JaxdelayWarning, match="has no locks"):
            sweep(store="s.zarr")
    for marker in (".writer", ".lock"):
        Path("s.zarr", marker).write_text(markers[0])  # what a kill leaves
        with pytest.raises(jd.JaxdelayError, match="on node17") as refusal:
            sweep(store="s.zarr")
        advised = str(refusal.value).split("delete ")[1].split(" and run")[0]
        Path(advised).unlink()
        with pytest.warns(jd.JaxdelayWarning, match="has no locks"):
            xr.testing.assert_identical(sweep(store="s.zarr"), sweep())


def test_the_marker_of_a_dead_process_on_this_host_is_cleared():
    sweep(store="s.zarr")
    with subprocess.Popen([sys.executable, "-c", ""]) as ended:
        ended.wait()
    Path("s.zarr/.writer").write_text(f"{ended.pid}\n{socket.gethostname()}\n")
    xr.testing.assert_identical(sweep(store="s.zarr"), sweep())


def test_a_lazy_result_raises_an_error_once_its_store_is_gone(monkeypatch):
    monkeypatch.setattr(store, "_LOAD_BELOW", 0)
    results = [sweep(store="s.zarr"), jd.load_result("s.zarr")]
    results.append(pickle.loads(pickle.dumps(results[0])))

    def assert_refused(message):
        for result in results:
            with pytest.raises(jd.JaxdelayError, match=message):
                result["level"].to_numpy()

    os.rename("s.zarr", "moved.zarr")
    assert_refused("moved, deleted or replaced")
    sweep(store="s.zarr", seed=1)
    assert_refused("moved, deleted or replaced")
    shutil.rmtree("s.zarr")
    os.rename("moved.zarr", "s.zarr")
    Path("s.zarr/level/0").unlink()
    assert_refused("lost or damaged")
    xr.testing.assert_equal(results[0]["course"], sweep()["course"])


def test_an_empty_folder_becomes_a_store_where_renaming_onto_it_fails(monkeypatch):
    real = os.rename

    def rename_as_on_windows(source, target):
        if os.path.exists(target):
            raise FileExistsError(errno.EEXIST, "the file exists")
        real(source, target)

    monkeypatch.setattr(os, "rename", rename_as_on_windows)
    os.mkdir("s.zarr", 0o700)
    xr.testing.assert_identical(sweep(store="s.zarr"), sweep())
    assert stat.S_IMODE(os.stat("s.zarr").st_mode) == 0o700
