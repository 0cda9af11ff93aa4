"""He, Ionides and King's measles model, where its data are at hand."""

import subprocess
import sys

import pytest
from helpers import ROOT

CASES = ROOT.parent / "shared" / "data" / "measles_london.csv"


@pytest.mark.slow
@pytest.mark.skipif(not CASES.exists(), reason="the data are not in the repository")
def test_the_log_likelihood_is_that_of_pomp():
    """Its vignette He2010 has -3801.57, with a standard error of 0.31."""
    command = [
        sys.executable,
        ROOT / "experiments" / "measles.py",
        CASES,
        "--runs",
        "4",
    ]
    *_, value, _, _ = subprocess.check_output(command, text=True).split()
    assert float(value) == pytest.approx(-3801.57, abs=1.5)
