import dataclasses

import numpy as np
import pandas as pd
import pytest
from helpers import model
from scipy import stats

import jaxdelay as jd

LINE = model({"x": "a"}, {"a": 5, "b": 1}, dx="b*dt", run={"dt": 1})
DATA = pd.DataFrame({"y": [24.0, 29, 27, 45, 44]}, np.arange(1.0, 6))


def fitted(free, law="poisson(x)", data=DATA, **options):
    return jd.fit(LINE, data, {data.columns[0]: law}, free, starts=1, **options)


@pytest.fixture(scope="module")
def flat():
    return fitted(["a"], params={"b": 0})


def test_fits_are_ranked_by_aic_with_the_error_of_each_difference(flat):
    rising = fitted(["a", "b"], data=DATA.rename(columns={"y": "cases"}))
    table = jd.compare({"flat": flat, "rising": rising})
    assert table.index.tolist() == ["rising", "flat"]
    aic = 2 - 2 * stats.poisson.logpmf(DATA["y"], DATA["y"].mean()).sum()
    assert table.loc["flat", "aic"] == pytest.approx(aic)
    assert table.loc["flat", "delta_aic"] == pytest.approx(aic - rising.aic)
    assert table["weight"].iloc[0] == pytest.approx(
        1 / (1 + np.exp((rising.aic - aic) / 2))
    )

    noisy = {
        "flat": dataclasses.replace(flat, log_likelihood_se=3.0),
        "rising": dataclasses.replace(rising, log_likelihood_se=4.0),
    }
    with pytest.warns(jd.JaxdelayWarning, match="within Monte Carlo error"):
        assert jd.compare(noisy)["delta_aic_se"].tolist() == [0, 10]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"data": DATA.replace(27, 28)},
            "At time 3, one has y = 27 and the other y = 28",
        ),
        ({"data": DATA.replace(27, np.nan)}, "scores 5 values .* the other 4"),
        ({"law": "normal(x, 3)"}, "a probability in one and a density"),
    ],
)
def test_fits_to_other_data_or_by_another_measure_are_refused(flat, arguments, message):
    with pytest.raises(jd.JaxdelayError, match=message):
        jd.compare({"flat": flat, "other": fitted(["a"], **arguments)})


def test_exact_and_noisy_observations_are_refused(flat):
    exact = dataclasses.replace(flat, method="transition likelihood")
    with pytest.raises(jd.JaxdelayError, match="conditions on their first row"):
        jd.compare({"flat": flat, "exact": exact})
    with pytest.raises(jd.JaxdelayError, match="by name"):
        jd.compare([flat, flat])
