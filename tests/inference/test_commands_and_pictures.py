import json
from pathlib import Path

import pytest
from helpers import toml

import jaxdelay as jd
from jaxdelay.cli import run

REPORTS = "date,age,total\n" + "".join(
    f"2026-03-{day:02},{age},{total}\n"
    for age, totals in {
        "$child$": [0, 4, 9, 12, 17],
        "adult": [3, 12, 20, 31, 39],
    }.items()
    for day, total in enumerate(totals, 1)
)
MODEL = toml(
    {"C[age]": 0},
    {"rate[age]": [2, 5]},
    dimensions={"age": ["$child$", "adult"]},
    run={"dt": 0.5},
    **{"dC[a]": "rate[a]*dt"},
)
DATA = ["reports.csv", "--by", "age", "--cumulative", "total"]
OBSERVE = ["--observe", "total[a]=poisson(share*change(C[a]))"]


@pytest.mark.slow
def test_from_a_file_to_pictures_with_commands_alone(capsys):
    def output(*arguments):
        capsys.readouterr()
        assert run(arguments) == 0
        return capsys.readouterr().out

    Path("reports.csv").write_text(REPORTS)
    Path("model.toml").write_text(MODEL)
    common = "fit", "model.toml", *DATA, *OBSERVE, "--set", "share=1", "--starts", "1"
    output(*common, "--free", "rate", "--out", "both.json")
    output(*common, "--free", "rate[adult]", "--out", "one.json")
    ranked = json.loads(output("compare", "one.json", "both.json", "--json"))
    assert [row["model"] for row in ranked] == ["both.json", "one.json"]
    assert "above the best" in output("compare", "one.json", "both.json")

    prior = "--prior", "rate=gamma(2, 10)", "--draws", "300", "--chains", "2"
    table = output(
        "posterior", "both.json", *DATA, *OBSERVE, *prior, "--out", "post.nc"
    )
    assert "R-hat" in table and "NUTS" in table
    rates = jd.load_result("post.nc")["posterior"]["rate"]
    conjugate = [(2 + 17) / 4.1, (2 + 36) / 4.1]
    assert rates.mean(["chain", "draw"]).values == pytest.approx(conjugate, rel=0.05)

    assert "2026-03-08" in output(
        "forecast", "post.nc", "--horizon", "3", "--out", "a.nc"
    )
    output("forecast", "post.nc", "--horizon", "3", "--set", "rate=0", "--out", "b.nc")
    assert not jd.load_result("b.nc")["total"].any()
    for arguments in (
        ["a.nc", "b.nc", "--show", "C"],
        ["post.nc"],
        *(
            ["both.json", "--kind", kind]
            for kind in ("states", "free-runs", "residuals")
        ),
    ):
        output("plot", *arguments, "--out", "picture.svg")
        assert "$child$" in Path("picture.svg").read_text().replace("\\", "")

    figure = jd.plots.forecast([jd.load_result(name) for name in ("a.nc", "b.nc")])
    assert [ax.get_title() for ax in figure.axes[:2]] == ["no change", "rate = 0"]
    assert run(["compare", "a.nc", "one.json"]) == 2
