"""What a count covers. Each piece of advice is tested by following it."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, model
from scipy import stats

import jaxdelay as jd

# Data of 10 cases a day equal their means, if they are read as they are meant.
STEADY = model({"C": 0}, {"rate": 10}, dC="rate*dt", run={"dt": 0.3})
INPUTS = ROOT / "tests/inputs"


def frame(days, counts):
    return pd.DataFrame({"cases": counts}, np.asarray(days, float), dtype=float)


def score(data, change="change(C)", **options):
    return jd.log_likelihood(STEADY, data, {"cases": f"poisson({change})"}, **options)


def perfect(data):
    counts = data["cases"].dropna()
    return pytest.approx(stats.poisson.logpmf(counts, counts).sum(), abs=1e-6)


def warning_of(data, *arguments, **options):
    with pytest.warns(jd.JaxdelayWarning) as caught:
        score(data, *arguments, **options)
    (warning,) = caught
    return str(warning.message)


def advised_changes(message):
    return re.findall(r"write (change\(.*?\))", message)


def advised_start(message):
    return float(re.search(r"t0=(\S+) \(--t0\)", message)[1])


def test_dated_counts_are_fitted_without_their_first_row():
    data = jd.read_data(INPUTS / "first_row_t0.csv")
    observe = {"cases": "poisson(change(C))"}
    result = jd.fit(INPUTS / "growth.toml", data, observe, ["r"], starts=1)
    # Without noise, the cases of day d are 4 (g^d - g^(d - 1)), with g = (1 + r/4)^4.
    rates = np.linspace(0.3, 0.8, 501)
    means = np.diff(4 * (1 + rates[:, None] / 4) ** (4 * np.arange(5)))
    best = rates[stats.poisson.logpmf([3, 5, 8, 12], means).sum(axis=1).argmax()]
    assert result.converged
    assert result.estimates["r"] == pytest.approx(best, abs=0.03)
    assert result.predictions["cases"]["time"] == [1, 2, 3, 4]
    (note,) = result.notes
    assert "not scored" in note and advised_start(note) == -1


def test_the_advised_start_scores_the_first_row():
    data = frame(range(6), 10)
    with pytest.warns(jd.JaxdelayWarning, match="not scored") as caught:
        assert score(data) == perfect(data[1:])
    assert score(data, t0=advised_start(str(caught[0].message))) == perfect(data)


def test_a_state_at_the_start_is_scored_beside_a_change():
    data = frame(range(3), [0, 10, 10]).assign(total=[1, 10, 20])
    observe = {"cases": "poisson(change(C))", "total": "normal(C, 1)"}
    expected = 2 * stats.poisson.logpmf(10, 10) + stats.norm.logpdf([1, 0, 0]).sum()
    assert jd.log_likelihood(STEADY, data, observe) == pytest.approx(expected)


def test_absent_days():
    days = [1, 2, 3, 4, 8, 9, 10, 11]
    daily, totals = frame(days, 10), frame(days, 10 * np.diff(days, prepend=0))
    message = warning_of(daily)
    assert "at time 8" in message and "interval of 4, from 4" in message
    if_daily, if_totals = advised_changes(message)
    assert score(daily, if_daily) == perfect(daily)
    assert score(totals, if_totals) == perfect(totals)
    assert score(daily.reindex(np.arange(1.0, 12))) == perfect(daily)


@pytest.mark.parametrize(("t0", "interval"), [(-29, "30"), (0.7, "0.3")])
def test_a_first_interval_unlike_the_rest(t0, interval):
    data = frame(range(1, 9), 10)
    message = warning_of(data, t0=t0)
    assert f"interval of {interval}, from t0 = {t0}" in message
    assert score(data, t0=advised_start(message)) == perfect(data)
    if t0 < 0:
        assert score(data, *advised_changes(message), t0=t0) == perfect(data)


def test_weekly_totals_in_a_daily_file():
    days = np.arange(1, 29)
    totals = frame(days, np.where(days % 7, np.nan, 70))
    message = warning_of(totals)
    assert "every 7" in message and "totals over 7" in message
    if_totals, if_unknown = advised_changes(message)
    assert score(totals, if_totals) == perfect(totals)
    assert score(totals / 7, if_unknown) == perfect(totals / 7)

    observe = {"cases": "poisson(change(C, 7))"}
    result = jd.fit(STEADY, totals, observe, ["rate"], params={"rate": 50}, starts=1)
    assert result.estimates["rate"] == pytest.approx(10, rel=1e-3)
    assert result.predictions["cases"]["time"] == [7, 14, 21, 28]


def test_weekly_totals_beside_daily_counts():
    days = np.arange(1, 22)
    data = frame(days, 10).assign(deaths=np.where(days % 7, np.nan, 7))
    observe = {
        "cases": "poisson(change(C))",
        "deaths": "poisson(change(max(C, 0), since_last_value)/10)",
    }
    expected = 21 * stats.poisson.logpmf(10, 10) + 3 * stats.poisson.logpmf(7, 7)
    assert jd.log_likelihood(STEADY, data, observe) == pytest.approx(expected)


def test_weekends_that_are_reported_on_monday():
    data = frame(range(1, 29), [10, 10, 10, 10, np.nan, np.nan, 30] * 4)
    if_totals, _ = advised_changes(warning_of(data))
    assert score(data, if_totals) == perfect(data)


def test_zeros_on_the_days_with_no_report():
    data = frame(range(1, 29), [10, 10, 10, 10, 0, 0, 30] * 4)
    if_unreported, if_true = advised_changes(warning_of(data))
    blanked = data.replace(0, np.nan)
    assert score(blanked, if_unreported) == perfect(blanked)
    expected = stats.poisson.logpmf(data["cases"], 10).sum()
    assert score(data, if_true) == pytest.approx(expected)


def test_months_with_one_absent():
    days = np.cumsum([31, 28, 31, 30, 31, 30, 31, 31])
    whole = frame(days, 10 * np.diff(days, prepend=0))
    assert score(whole) == perfect(whole)
    data = whole.drop(days[5])
    if_monthly, _ = advised_changes(warning_of(data))
    assert score(data, if_monthly) == perfect(data)


@pytest.mark.parametrize("lengths", [[28, 31, 30, 31], [29, 31], [30, 31, 31], [28]])
def test_a_short_first_month_begins_at_the_start(lengths):
    data = frame(np.cumsum(lengths), 10 * np.array(lengths))
    assert score(data, "change(C, 31)") == perfect(data)
    marked = data.reindex([0.0, *data.index])
    assert score(marked, "change(C, 31)") == perfect(data)


def test_a_short_first_month_in_dated_counts():
    data = frame([0, 31, 61], [280, 310, 300])
    assert "if this one is shorter" in warning_of(data, "change(C, 31)")
    assert score(data, "change(C, 31)", t0=-28) == perfect(data)


def test_a_short_first_month_long_after_the_start():
    data = frame([28, 59, 89], [280, 310, 300])
    (advice,) = advised_changes(warning_of(data, "change(C, 31)", t0=-100))
    assert score(data.reindex([0.0, *data.index]), advice, t0=-100) == perfect(data)
    from_january = frame([31, 59, 90], [310, 280, 310])
    assert score(from_january, "change(C, 31)", t0=-100) == perfect(from_january)


def test_a_full_interval_that_begins_just_before_the_start_is_not_scored():
    fortnights = frame([13, 27, 41], 140)
    assert advised_start(warning_of(fortnights, "change(C, 14)")) == -1
    daily = frame([30, 58], [310, 280]).reindex(np.arange(59.0))
    assert advised_start(warning_of(daily, "change(C, 31)")) == -1


def test_a_few_blanks_and_irregular_rows_draw_no_warning():
    blanks = frame(range(1, 11), [10, np.nan, 10, 10, 10, 10, np.nan, np.nan, 10, 10])
    assert score(blanks) == perfect(blanks)
    gaps = np.array([2, 1, 5, 3, 8, 1.5])
    irregular = frame(gaps.cumsum(), 10 * gaps)
    assert score(irregular) == perfect(irregular)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("change(C, 7)", "overlap: the value at time 2"),
        ("change(C, 0)", "positive number"),
        ("change(C, rate)", "positive number"),
        ("change(C, weekly)", "since_last_value"),
        ("change(C, 1, 2)", "second argument"),
        ("change(C,)", "second argument"),
        ("change(change(C, 1), 1)", "cannot hold another"),
    ],
)
def test_bad_intervals_are_refused(change, message):
    with pytest.raises(jd.JaxdelayError, match=message):
        score(frame(range(1, 9), 10), change)
