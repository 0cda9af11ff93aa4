"""What [events], [jumps], [regimes] and [flows] refuse, and how they say so."""

import pytest
from helpers import model

import jaxdelay as jd

SET = {"set": {"x": 0}}
OUT = {"from": "x", "rate": "x"}


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"events": {"a": SET}}, r"\[events\] a: it needs exactly one of every"),
        ({"events": {"a": {"at": 1, "when": "x > 1", **SET}}}, "exactly one of"),
        ({"events": {"a": {"at": 1}}}, "it needs new values"),
        ({"events": {"a": {"at": 1, "set": {"y": 0}}}}, "unknown state to set 'y'"),
        ({"events": {"a": {"evry": 1, **SET}}}, "Did you mean 'every'"),
        ({"events": {"a": {"every": "x", **SET}}}, 'every = "x": .* a state'),
        ({"events": {"a": {"every": 0.1, **SET}}}, "less than a step, dt = 0.5"),
        ({"events": {"a": {"at": -1, **SET}}}, "before the start"),
        ({"events": {"x": {"at": 1, **SET}}}, r"both \[history\] and \[events\]"),
        ({"jumps": {"dJ": {"rate": 1}}, "dx": "dt"}, "dJ: no equation uses it"),
        ({"jumps": {"dJ": {"size": 1}}, "dx": "dJ"}, "it needs a rate"),
        ({"jumps": {"dJ": {"rate": -1}}, "dx": "dJ"}, "dJ is negative at t = 0"),
        ({"jumps": {"dJ": {"rate": 1, "size": "normal(1)"}}, "dx": "dJ"}, "mean, sd"),
        ({"regimes": {"z": {"rates": [[0, 1, 2], [1, 0]]}}}, "row 1 needs 2 entries"),
        ({"regimes": {"z": {"rates": [[0, 1], [1, 0]], "start": 3}}}, "no label '3'"),
        ({"regimes": {"z": {"rates": [[0]], "labels": ["a", "b"]}}}, "2 labels and 1"),
        ({"flows": {"f": {"from": "y", "rate": 1}}}, "f: from = .y.: unknown state"),
        ({"flows": {"f": {"rate": 1}}}, "it needs from, to, or both"),
        ({"flows": {"f": {"from": "x"}}}, "either a rate or a delay"),
        ({"flows": {"f": {"to": "x", "delay": 1}}}, "from must be all of one"),
        ({"flows": {"f": {"from": "x", "delay": 0.2}}}, "less than a step"),
        ({"flows": {"f": OUT}, "dx": "dt"}, "x is moved by the flow f"),
        ({"flows": {f: {"from": "x", "delay": 1} for f in "fg"}}, "another delayed"),
        (
            {"flows": {"f": OUT}, "run": {"demography": "count"}},
            "Did you mean 'counts'",
        ),
        ({"dx": "dt", "run": {"demography": "counts"}}, "the model has none"),
    ],
)
def test_a_mistake_is_named(tables, message):
    with pytest.raises(jd.JaxdelayError, match=message):
        jd.simulate(model({"x": 1}, **tables), t_end=1, dt=0.5)


def test_a_count_that_float32_cannot_hold_is_refused():
    built = model({"x": 2e7}, flows={"f": OUT}, run={"demography": "counts"})
    with pytest.raises(jd.JaxdelayError, match="Use precision float64"):
        jd.simulate(built, t_end=1, dt=0.5, precision="float32")
