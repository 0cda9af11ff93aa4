"""Model files as they arrive from a web page or another program."""

import re
import unicodedata

import pytest
from helpers import ROOT, load_text

import jaxdelay as jd

SIRS = (ROOT / "jaxdelay/models/sirs.toml").read_text("utf-8")
QUOTED = re.sub(r"(?m)^(\w+) = ([\d.]+)", r'\1 = "\2"', SIRS)


@pytest.mark.parametrize(
    "text", [f"\n```toml\n{SIRS}```\n", QUOTED], ids=["fenced", "quoted numbers"]
)
def test_the_same_model_is_read(text):
    assert text != SIRS
    model, original = load_text(text), jd.load_model("sirs")
    assert model.parameters == original.parameters and model.run == original.run
    assert model.thresholds() == original.thresholds()


def test_accents_stored_apart_from_their_letters():
    text = unicodedata.normalize("NFD", SIRS.replace("gamma", "récup"))
    model = load_text(re.sub(r"(re\S+cup) =", r'"\1" =', text))
    assert model.parameters["récup"] == jd.load_model("sirs").parameters["gamma"]


def test_lines_inside_a_fence_keep_their_numbers():
    with pytest.raises(jd.JaxdelayError, match=r"line 3.*`a = b`"):
        load_text("```\n[parameters]\na = b\n```")
