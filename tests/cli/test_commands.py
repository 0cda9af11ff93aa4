import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import toml

import jaxdelay as jd
from jaxdelay.cli import run

DECAY = toml(
    {"I": 1},
    {"k": 1, "s": 0.1},
    top='title = "[red]$5 or $6\\\\[/x]"\ninfected = ["I"]',
    dI="-k*I*dt + s*I*dW",
    thresholds={"R": "1/k", "undefined": "log(-k)"},
    run={"t_end": 1, "dt": 0.1},
)


@pytest.fixture
def command(capsys):
    Path("m.toml").write_text(DECAY)

    def call(line, status=0):
        assert run(shlex.split(line)) == status, capsys.readouterr().err
        out, err = capsys.readouterr()
        if status:
            assert not out and "Traceback" not in err
            return err
        return json.loads(out, parse_constant=pytest.fail) if "--json" in line else out

    return call


def is_picture(name):
    content = Path(name).read_bytes()
    return content.startswith(b"\x89PNG") and len(content) > 10_000


def test_models(command):
    names = [model["name"] for model in command("models --json")]
    assert names[:6] == ["hiv", "hiv-delay", "hiv-full", "sirs", "svir", "svir-full"]
    assert "1.23959" in command("models svir --preset persistence")
    assert command("models m.toml --source") == DECAY
    assert "[red]$5 or $6\\[/x]" in command("models m.toml")
    assert command("models m.toml --json")["thresholds"] == {"R": 1, "undefined": None}


def test_simulate(command):
    summary = command(
        "simulate m.toml --set s=0 --history I=2 --paths 30 "
        "--out run.csv --plot run.png --json"
    )
    assert summary["final"]["I"]["mean"] == pytest.approx(2 * 0.9**10)
    assert is_picture("run.png")
    np.testing.assert_allclose(
        pd.read_csv("run.csv").query("path == 29")["I"], 2 * 0.9 ** np.arange(11)
    )
    assert "median" in command("simulate hiv --t-end 1 --paths 30 --out run.nc")
    for kind in ("phase", "density"):
        command(f"plot run.nc --kind {kind} --out {kind}.png")
        assert is_picture(f"{kind}.png")


def test_sweep_and_plot(command):
    flags = (
        "--vary k=0.5:1.5:11 --vary s=0:0.4:5 "
        "--stat 'end=final(I)' --stat 'final(I <= 0.35)'"
    )
    assert "over 55 points" in command(
        f"sweep m.toml {flags} --store s.zarr --out map.nc --plot map.png"
    )
    grid = xr.load_dataset("map.nc")
    np.testing.assert_allclose(grid["end"].sel(s=0), (1 - grid["k"] / 10) ** 10)
    command("plot s.zarr --at s=0.1 --threshold end=0.3 --out line.png")
    assert is_picture("map.png") and is_picture("line.png")
    table = command(
        "sweep m.toml --sample sobol:4 --vary k=1:2 --json --plot points.png"
    )
    assert len(table["coords"]["k"]) == len(table["variables"]["mean_I"]["values"]) == 4
    assert "±" in command(
        "sweep m.toml --stat 'curve(I)' --out curve.csv --plot curve.png"
    )


def test_analyze_convergence_and_sensitivity(command):
    report = command("analyze m.toml --json")
    assert report["equilibria"][0]["rightmost_root"] == [-1, 0]
    assert report["verdict"] == "dies out"
    assert "Verdict: dies out" in command("analyze m.toml")
    assert "strong error" in command("convergence m.toml --levels 2 --plot errors.png")
    slopes = command(
        "sensitivity m.toml --set s=0 --of 'final(I)' --wrt k,s "
        "--json --plot tornado.png"
    )
    assert slopes["variables"]["gradient"]["values"][0] == pytest.approx(-(0.9**9))
    assert "elasticity" in command(
        "sensitivity m.toml --of 'curve(I)' --wrt k --plot course.png"
    )
    assert "total_order" in command(
        "sensitivity m.toml --range k=1:2 --range s=0:0.1 --points 16 --plot bars.png"
    )
    assert all(
        is_picture(f"{name}.png") for name in ("errors", "tornado", "course", "bars")
    )


def test_data_and_fit(command):
    Path("d.csv").write_text("date;$n$\n2020-01-01;1000\n2020-01-02;\n2020-01-03;122\n")
    assert command("data d.csv --time DATE --json") == {
        "time": [0, 1, 2],
        "columns": {"$n$": [1000, None, 122]},
    }
    assert "122" in command("data d.csv")
    out = command(
        "fit m.toml d.csv --set s=0 --observe '$n$=poisson(1000*I)' "
        "--free k --bounds k=0.1:5 --out fit.json"
    )
    assert "noise-free" in out
    assert jd.load_result("fit.json").estimates["k"] == pytest.approx(
        10 * (1 - 0.122 ** (1 / 20)), abs=1e-3
    )
    command("plot fit.json --out fit.png")
    assert is_picture("fit.png")


def test_warnings_go_to_standard_error(capsys):
    assert run(shlex.split("sweep svir --dt 0.5 --json")) == 0
    out, err = capsys.readouterr()
    assert json.loads(out)["variables"]["went_negative"]["values"] == 1
    assert err.count("Warning:") == 1


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("simulate svri", "Did you mean 'svir'"),
        ("simulate absent.toml", "No such file"),
        ("simulate svir --preset persistance", "Did you mean 'persistence'"),
        ("simulate svir --set beta1", "NAME=VALUE"),
        ("simulate svir --set beta1=nan", "finite"),
        ("simulate svir --set tau1=-1", "negative at tau1 = -1"),
        ("simulate svir --history I=-1", "nonnegative"),
        ("simulate svir --paths 1000000000", "sweep"),
        ("simulate svir --out nowhere/run.nc", "does not exist"),
        ("simulate svir --out run.txt", ".nc or .csv"),
        ("simulate svir --dt x", "--dt"),
        ("sweep svir --vary beta1=1:2", "a:b:n"),
        ("sweep svir --vary beta1=1:2:3 --threshold R0", "Did you mean"),
        ("sweep svir --plot a.png", "one or two varied"),
        ("sensitivity svir --of 'final(I < 1e-6)'", "comparison"),
        ("plot m.toml --out a.png", "not a result"),
        ("data m.toml", "m.toml"),
    ],
)
def test_bad_input_exits_2(command, line, message):
    assert message in command(line, 2)


def test_a_failed_write_keeps_the_old_file(command, monkeypatch):
    def full(self, path, **_):
        Path(path).write_text("half")
        raise OSError(28, "No space left on device")

    Path("run.nc").write_text("old")
    monkeypatch.setattr(xr.Dataset, "to_netcdf", full)
    assert "No space left" in command("simulate m.toml --out run.nc", 2)
    assert Path("run.nc").read_text() == "old" and len(list(Path().glob("*.nc"))) == 1
