"""Values that NumPy would turn into numbers that the user did not mean."""

import datetime

import numpy as np
import pandas as pd
import pytest

import jaxdelay as jd

DAYS = pd.to_timedelta([1, 2], unit="D")
DATES = pd.to_datetime(["2020-03-01", "2020-03-02"])


@pytest.mark.parametrize(
    "values",
    [
        DAYS,
        DAYS.to_numpy(),
        DAYS.astype("category"),
        [np.timedelta64(1, "ns"), np.timedelta64(2, "ns")],
        [datetime.timedelta(1), datetime.timedelta(2)],
        DATES,
        DATES.tz_localize("UTC"),
    ],
)
def test_durations_and_dates_are_refused(values):
    for vary in ({"tau1": values}, pd.DataFrame({"tau1": values})):
        with pytest.raises(jd.JaxdelayError, match=r"tau1 .*not dates or durations"):
            jd.sweep("svir", vary)
    with pytest.raises(jd.JaxdelayError, match=r"tau1 .*not dates or durations"):
        jd.sample({"tau1": tuple(values)}, 4)


def test_the_advice_on_durations_gives_days():
    table = pd.DataFrame({"tau1": DAYS / pd.Timedelta("1D")})
    result = jd.sweep("svir", table, t_end=0.1, paths=2)
    np.testing.assert_array_equal(result["tau1"], [1, 2])


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.array([1, 2 + 1j]), "not complex"),
        (np.ma.array([1, 2], mask=[False, True]), "value 2 of tau1 is nan"),
    ],
)
def test_complex_and_masked_values_are_refused(values, message):
    with pytest.raises(jd.JaxdelayError, match=message):
        jd.sweep("svir", {"tau1": values})


def test_a_duration_is_no_value_for_a_parameter():
    with pytest.raises(jd.JaxdelayError, match="not a date or duration"):
        jd.simulate("svir", params={"tau1": np.timedelta64(1, "ns")})
