"""Stores, clusters, iterated filtering and the survey."""

from pathlib import Path

import kalman
import numpy as np
import pytest
from kalman import OBSERVE, linear
from scipy import optimize

import jaxdelay as jd
from jaxdelay.fitting import iterated, profiles, survey
from jaxdelay.fitting.problem import Problem
from jaxdelay.fitting.setting import Setting
from jaxdelay.fitting.surface import CUTOFF, Surface, in_turn
from jaxdelay.language.public import definition_of
from jaxdelay.workers.crew import assembled

GIVEN = linear(), kalman.simulated(16, seed=2), OBSERVE, ["sigma"]
QUICK = {"particles": 250, "starts": 1}


@pytest.fixture(scope="module")
def fit():
    return jd.fit(*GIVEN, **QUICK)


def test_a_killed_fit_resumes_without_repeating_its_runs(fit, monkeypatch):
    runs, evaluate = [], Problem.evaluate

    def counted(*arguments):
        runs.append(1)
        if len(runs) == most:
            raise KeyboardInterrupt
        return evaluate(*arguments)

    monkeypatch.setattr(Problem, "evaluate", counted)
    most = 0
    jd.fit(*GIVEN, **QUICK, store="whole")
    whole, most = len(runs), len(runs) + len(runs) // 2
    with pytest.raises(KeyboardInterrupt):
        jd.fit(*GIVEN, **QUICK, store="work")
    with open("work/results.txt", "ab") as file:
        file.write(b"0123 cut sho")
    runs.clear()
    resumed = jd.fit(*GIVEN, **QUICK, store="work")
    assert resumed.intervals == fit.intervals and len(runs) < 0.7 * whole

    with pytest.raises(jd.JaxdelayError, match="another fit: data is"):
        jd.fit(GIVEN[0], GIVEN[1] + 1, *GIVEN[2:], **QUICK, store="work")
    with pytest.raises(jd.JaxdelayError, match="not its result"):
        jd.load_result("work")
    Path("mine").mkdir()
    Path("mine/notes.txt").touch()
    with pytest.raises(jd.JaxdelayError, match="not the store of a fit"):
        jd.fit(*GIVEN, **QUICK, store="mine")


def test_a_cluster_gives_the_same_fit(fit):
    distributed = pytest.importorskip("distributed")
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None) as c:
        assert jd.fit(*GIVEN, **QUICK, cluster=c).intervals == fit.intervals


def test_iterated_filtering_reaches_the_kalman_filters_maximum():
    data, free = kalman.simulated(120, seed=3), ["c", "k", "sigma"]

    def loss(values):
        return -kalman.filtered(data["y"], **dict(zip(free, values, strict=True)))[0]

    best = optimize.minimize(loss, [1, 1.2, 0.5], options={"gtol": 0.1})
    problem = Setting(
        definition_of(linear()), data, OBSERVE, free, None, None, {}
    ).problem()
    assert iterated.suits(problem)
    with assembled(problem.run.engine) as crew:
        (end,) = iterated.iterate(
            problem, [np.log([3, 0.4, 2])], 2000, crew, lambda ends: None
        )
    assert loss(np.exp(end)) < best.fun + 1

    inside = {"y": "normal(change(k*x), r)"}
    setting = Setting(definition_of(linear()), data, inside, free, None, None, {})
    assert not iterated.suits(setting.problem())


def noisy(function, size):
    def value(z, label):
        return function(z) + np.random.default_rng(label).normal(0, 0.6)

    return Surface(value, in_turn, np.zeros(size), noise=0.6)


def test_a_survey_finds_skewed_and_open_intervals():
    """u is normal with unit variances, so each interval is where |u| < 1.96."""
    precision = np.linalg.inv(0.4 * np.eye(4) + 0.6)

    def height(z):
        u = np.array(
            [z[0] / 0.1, np.expm1(z[1]) / 0.2, z[2] / 0.3, np.expm1(2 * z[3]) / 3]
        )
        return -u @ precision @ u / 2

    found = survey.survey(noisy(height, 4), np.full(4, 0.05), lambda share: None)
    _, lines = profiles.profile_all(found.surface, [found.top], lambda share: None)
    reach = (2 * CUTOFF) ** 0.5
    highs = [0.1 * reach, np.log1p(0.2 * reach), 0.3 * reach, np.log1p(3 * reach) / 2]
    np.testing.assert_allclose([line.high for line in lines], highs, rtol=0.1)
    assert lines[3].low == -np.inf


def test_a_survey_moves_up_from_a_start_far_down_the_hill():
    """Far out it is a steep cone. Each interval is where |z| < 0.196."""

    def height(z):
        u = np.linalg.norm(z) / 0.1
        return -(u**2) / 2 - 30 * max(u - 6, 0)

    found = survey.survey(noisy(height, 4), np.full(4, 0.45), lambda share: None)
    _, lines = profiles.profile_all(found.surface, [found.top], lambda share: None)
    np.testing.assert_allclose([line.high for line in lines], 0.196, rtol=0.15)


def test_a_survey_gives_up_on_a_cliff():
    def height(z):
        return -z @ z / 0.02 - 8 * (z[0] > 0.05) - 1e12 * (z[1] > 0.1)

    found = survey.survey(noisy(height, 4), np.zeros(4), lambda share: None)
    assert found.surface is None
