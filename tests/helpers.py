import contextlib
import json
import tempfile
from pathlib import Path

import jax
import numpy as np

import jaxdelay as jd

ROOT = Path(__file__).parent.parent
SCHEMES = ["euler", "heun", "milstein", "sstm", "nsfd", "positive", "implicit"]


def toml_value(value):
    if not isinstance(value, dict):
        return json.dumps(value)
    return "{" + ", ".join(f'"{k}" = {toml_value(v)}' for k, v in value.items()) + "}"


def toml(history, parameters=None, top="", **tables):
    """A model file.

    Keywords that start with d and hold text are equations; the others are tables.
    """
    equations = {
        key: tables.pop(key) for key in list(tables) if isinstance(tables[key], str)
    }
    tables = {
        "parameters": parameters or {},
        "history": history,
        "equations": equations,
        **tables,
    }
    body = (
        "\n".join([f"[{name}]", *(f'"{k}" = {toml_value(v)}' for k, v in t.items())])
        for name, t in tables.items()
    )
    return "\n".join([top, *body, ""])


def load_text(text):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.toml")
        path.write_text(text, "utf-8")
        return jd.load_model(path)


def from_file(name, *replacement):
    """A model of tests/inputs, with one piece of its text replaced if two are given."""
    text = (ROOT / "tests" / "inputs" / f"{name}.toml").read_text("utf-8")
    assert not replacement or replacement[0] in text
    return load_text(text.replace(*replacement) if replacement else text)


def model(*args, **kwargs):
    return load_text(toml(*args, **kwargs))


def one_path(built, params=None, **options):
    """Every step of path 0, in float64."""
    with jax.enable_x64(True):
        result = jd.solve(
            built,
            params,
            jax.random.key(0),
            **{"save_every": options.get("dt"), **options},
        )
    return {name: np.asarray(values) for name, values in result.ys.items()}


def assert_within(value, se, expected, expected_se=0.0):
    """Four combined standard errors."""
    gap, allowed = (
        np.abs(np.asarray(value) - expected),
        4 * np.hypot(np.asarray(se), expected_se),
    )
    assert np.all(gap <= allowed), (
        f"{np.asarray(value)} is not within {allowed} of {expected}"
    )


@contextlib.contextmanager
def compilations():
    """The kernels compiled inside the block, on any thread."""
    seen, active = [], [True]

    def listen(event, duration, **details):
        if active and event == "/jax/core/compile/backend_compile_duration":
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    active.clear()
