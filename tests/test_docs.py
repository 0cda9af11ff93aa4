"""Every fenced block of the README and the docs runs, and so does every docstring
example.
"""

import doctest
import inspect
import pathlib
import re
import shlex
from unittest import mock

import jax
import jax.numpy as jnp
import pandas as pd
import pytest
from helpers import ROOT

import jaxdelay as jd
from jaxdelay.cli import run
from jaxdelay.core.schemes import SCHEMES
from jaxdelay.ensemble.reductions import KINDS
from jaxdelay.fitting.laws import LAWS

PAGES = [
    pytest.param(page, marks=[pytest.mark.slow] * (page.stem == "gallery"))
    for page in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
@mock.patch.dict(SCHEMES)  # the architecture page adds to these
@mock.patch.dict(KINDS)
@mock.patch.dict(LAWS)
def test_page(page):
    text, names = page.read_text("utf-8"), {"__name__": "__main__"}
    prose = re.sub(r"```.*?```|`[^`]*`", "", text, flags=re.DOTALL)
    for link in re.findall(r"\]\((?!https:)([^)#]+)", prose):
        assert (page.parent / link).exists(), link
    for language, block in re.findall(
        r"^```(\w*)\n(.*?)^```", text, re.DOTALL | re.MULTILINE
    ):
        if language == "python":
            exec(compile(block, str(page), "exec"), names)
        elif language == "sh":
            for program, *arguments in map(shlex.split, block.splitlines()):
                assert program == "jaxdelay" and run(arguments) == 0, arguments
        elif language != "text":  # a file, named in its first line
            path = pathlib.Path(block.split()[1])
            path.write_text(block, "utf-8")
            assert language == "csv" or jd.load_model(path).states


@pytest.mark.parametrize("name", [name for name in jd.__all__ if name != "__version__"])
def test_docstring_example(name):
    names = {"jd": jd, "jax": jax, "jnp": jnp, "pd": pd, "pathlib": pathlib}
    example = doctest.DocTestParser().get_doctest(
        inspect.getdoc(getattr(jd, name)), names, name, None, 0
    )
    result = doctest.DocTestRunner().run(example)
    assert result.attempted and not result.failed
