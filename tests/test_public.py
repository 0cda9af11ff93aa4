"""What users' programs and files rely on.

After adding to the interface, run this file to rewrite public.json.
"""

import dataclasses
import inspect
import json
import runpy
import shutil

import numpy as np
import pytest
import xarray as xr
from helpers import ROOT

import jaxdelay as jd
from jaxdelay.cli import jaxdelay as commands
from jaxdelay.options import ALL
from jaxdelay.run.solve import Path as Solution

PINNED, FORMATS = ROOT / "tests" / "public.json", ROOT / "tests" / "formats"


def surface():
    things = {name: getattr(jd, name) for name in jd.__all__}
    things |= {f"plots.{name}": getattr(jd.plots, name) for name in jd.plots.__all__}
    things["Model.thresholds"] = jd.Model.thresholds
    found = {}
    for name, thing in things.items():
        plain = not callable(thing) or (
            inspect.isclass(thing) and issubclass(thing, Exception)
        )
        parameters = [] if plain else inspect.signature(thing).parameters.values()
        bare = [
            parameter.replace(annotation=parameter.empty) for parameter in parameters
        ]
        found[name] = "" if plain else str(inspect.Signature(bare))
    found["Model attributes"] = " ".join(
        name for name in dir(jd.load_model("hiv")) if not name.startswith("_")
    )
    found |= {"run options": " ".join(ALL), "solve result": " ".join(Solution._fields)}
    for name, command in commands.commands.items():
        found[f"jaxdelay {name}"] = " ".join(
            flag for one in command.params for flag in (*one.opts, *one.secondary_opts)
        )
    return found


def test_names_signatures_and_flags_are_as_pinned():
    assert surface() == json.loads(PINNED.read_text())


def test_a_program_written_for_the_release_prints_what_it_did():
    """program.json is the output of release 0.1.0."""
    results = runpy.run_path(str(FORMATS / "1/program.py"))["results"]()
    expected = json.loads((FORMATS / "1/program.json").read_text())
    assert results.keys() == expected.keys()
    for name, values in expected.items():
        # A fit stops near its maximum, and its interval is read from a few points.
        tolerance = 1e-2 if name.startswith("fit") else 1e-6
        np.testing.assert_allclose(results[name], values, tolerance, err_msg=name)


def test_a_model_and_a_result_of_format_1_open_and_repeat():
    stored = jd.load_result(FORMATS / "1/run.nc")
    for model in (
        jd.load_model(stored),
        jd.load_model(FORMATS / "1/model.toml", "mild"),
    ):
        xr.testing.assert_allclose(
            jd.simulate(model, paths=2, seed=7), stored, rtol=1e-6
        )


def test_an_unfinished_store_of_format_1_opens_and_resumes():
    shutil.copytree(FORMATS / "1/sweep.zarr", "s.zarr")
    with pytest.warns(jd.JaxdelayWarning, match="2 of 4 points"):
        before = jd.load_result("s.zarr").load()
    arguments = (
        FORMATS / "1/model.toml",
        {"beta": [0.3, 0.4, 0.5, 0.6]},
        {"level": "mean(I)"},
    )
    after = jd.sweep(*arguments, paths=2, store="s.zarr")
    np.testing.assert_array_equal(after["level"][:2], before["level"][:2])
    xr.testing.assert_allclose(after, jd.sweep(*arguments, paths=2), rtol=1e-6)


def test_a_store_of_format_1_still_recognises_its_python_model():
    shutil.copytree(FORMATS / "1/python.zarr", "s.zarr")
    built = jd.Model(
        parameters={"k": 1.0, "tau": 0.35},
        history={"x": lambda t, p: 1 + t},
        delays={
            "old": jd.Lag("x", "tau"),
            "recent": jd.Window("x", 0, 1, kernel=lambda s, p: s),
        },
        drift=lambda t, x, past, p: {"x": past["recent"] - p["k"] * past["old"]},
        diffusion=lambda t, x, past, p: {"dW": {"x": 0.1 * x["x"]}},
    )
    with pytest.warns(jd.JaxdelayWarning, match="a kernel have since been corrected"):
        resumed = jd.sweep(
            built, {"k": [1, 2]}, t_end=1, dt=0.1, paths=2, store="s.zarr"
        )
    xr.testing.assert_equal(resumed, jd.load_result(FORMATS / "1/python.zarr"))


def test_a_fit_of_format_1_opens_whole():
    raw, fit = (
        json.loads((FORMATS / "1/fit.json").read_text()),
        jd.load_result(FORMATS / "1/fit.json"),
    )
    assert {field.name for field in dataclasses.fields(fit)} >= set(raw) - {
        "format_version"
    }
    assert fit.estimates == raw["estimates"] and np.isnan(
        fit.predictions["cases"]["observed"][1]
    )
    assert len(jd.plots.fit(fit).axes) == 2


def test_a_fit_of_format_2_opens_and_goes_on():
    raw = json.loads((FORMATS / "2/fit.json").read_text())
    fit = jd.load_result(FORMATS / "2/fit.json")
    assert fit.estimates == raw["estimates"]
    assert fit.thresholds["R0"][0] == pytest.approx(raw["estimates"]["beta"] / 0.2)
    assert fit.states["time"].values.tolist() == [1, 2, 3]
    assert jd.forecast(fit, 2, paths=2)["time"].values.tolist() == [4, 5]


def test_a_newer_format_is_refused():
    jd.load_result(FORMATS / "1/run.nc").assign_attrs(format_version=2).to_netcdf(
        "new.nc"
    )
    with pytest.raises(jd.JaxdelayError, match="newer jaxdelay"):
        jd.load_result("new.nc")


if __name__ == "__main__":
    PINNED.write_text(json.dumps(surface(), indent=1) + "\n")
