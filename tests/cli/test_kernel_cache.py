"""The commands' cache of compiled kernels."""

import os
import platform
import subprocess
import sys
import zlib
from pathlib import Path

import pytest
from helpers import toml

from jaxdelay.cli import kernel_cache


@pytest.fixture
def home(tmp_path, monkeypatch):
    """A fresh cache folder, and an environment in which the user has chosen none."""
    if sys.platform != "linux":
        pytest.skip("other systems keep the folder elsewhere")
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    del environment["JAX_COMPILATION_CACHE_DIR"]
    monkeypatch.setattr(os, "environ", environment)
    return tmp_path / "jaxdelay"


@pytest.mark.slow
def test_broken_entries_are_replaced_in_silence(home):
    Path("m.toml").write_text(toml({"x": 1}, dx="-x*dt", run={"t_end": 1, "dt": 0.1}))

    def command():
        arguments = [sys.executable, "-m", "jaxdelay", "simulate", "m.toml"]
        return subprocess.run(
            arguments, env=os.environ, capture_output=True, check=True
        )

    first = command()
    entries = list(home.glob("*/*-cache"))
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:100])
    undated = entries[0].with_name("undated-cache")
    undated.write_bytes(zlib.compress(b"a kernel"))
    second = command()
    assert (second.stdout, second.stderr) == (first.stdout, first.stderr)
    assert not undated.exists()
    assert all(entry.stat().st_size > 100 for entry in entries)


def test_sound_entries_are_kept(home):
    kernel_cache.prepare()
    folder = Path(os.environ["JAX_COMPILATION_CACHE_DIR"])
    (folder / "sound-cache").write_bytes(zlib.compress(b"a kernel"))
    (folder / "empty-cache").touch()
    assert kernel_cache.remove_broken_entries() == 1
    assert os.listdir(folder) == ["sound-cache"]


def test_like_hosts_share_a_folder_and_old_folders_go(home, monkeypatch):
    for age in range(1, 7):
        folder = home / f"kernels-old{age}"
        folder.mkdir(parents=True)
        os.utime(folder, (0, 10**9 - age))
    chosen = set()
    for host in ("node1", "node2"):
        monkeypatch.setattr(platform, "node", lambda host=host: host)
        kernel_cache.prepare()
        chosen.add(Path(os.environ.pop("JAX_COMPILATION_CACHE_DIR")).name)
    assert len(chosen) == 1
    recent = {"kernels-old1", "kernels-old2", "kernels-old3"}
    assert set(os.listdir(home)) == chosen | recent
