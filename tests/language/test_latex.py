import shutil
import subprocess
from pathlib import Path

import pandas as pd
import pytest
from features import FEATURES
from helpers import ROOT, model, toml

import jaxdelay as jd
from jaxdelay.cli import run as run_command
from jaxdelay.language.latex.expressions import Notation, typeset
from jaxdelay.language.latex.symbols import symbol


@pytest.mark.parametrize(
    ("name", "tex"),
    [
        *[(name, r"\beta_{1}") for name in ("beta1", "β1", "β₁", "beta_1")],
        ("sigma_y", r"\sigma_{y}"),
        ("R0s", "R_{0s}"),
        ("R1_tilde", r"\tilde{R}_{1}"),
        ("S_free_star", r"S_{\mathrm{free}}^{*}"),
        *[(word, None) for word in ("pie", "in_bed", "SI", "x_é", "_x", "x_")],
    ],
)
def test_a_name_spells_a_symbol(name, tex):
    assert symbol(name) == tex


@pytest.mark.parametrize(
    ("text", "tex"),
    [
        ("beta*S*I/(1 + a*I)", r"\frac{\beta S I}{1 + a I}"),
        ("a/b/c*d", r"\frac{a}{b c} d"),
        ("a/(b/c)", r"\frac{a}{\frac{b}{c}}"),
        ("a - (b - c)", "a - (b - c)"),
        ("a*-b - -c", "a (-b) - (-c)"),
        ("-x^2 + (-x)^2", "-x^{2} + (-x)^{2}"),
        ("2*3*x*1e-6", r"2 \cdot 3 x \cdot 10^{-6}"),
        ("2e3^2", r"(2 \times 10^{3})^{2}"),
        ("I_star^2", "(I^{*})^{2}"),
        ("exp(-a/b*c)", "e^{-(a/b) c}"),
        ("exp(x)^2", "(e^{x})^{2}"),
        ("(t > 1)*x", r"\mathbf{1}(t > 1) x"),
        ("a*t % 7", r"(a t \mathrm{mod} 7)"),
        ("sum(x[a] + 1, a)", r"\sum_{a} (x_{a} + 1)"),
        ("sum(x[a], a)*y", r"\biggl(\sum_{a} x_{a}\biggr) y"),
        ("integral(I(u), u, t - tau, t)", r"\int_{t - \tau}^{t} I(u) \mathrm{d}u"),
    ],
)
def test_an_expression_keeps_its_meaning(text, tex):
    found = typeset(text, Notation()).tex.replace(r"\,", " ").replace(r"\;", " ")
    assert found == tex


def latex(capsys, *arguments):
    assert run_command(["models", *map(str, arguments), "--latex"]) == 0
    return capsys.readouterr().out


def test_a_label_is_text_and_a_fit_gives_its_estimates(capsys):
    labels = {"k": r"50% of $x_1$ & \input{x}"}
    text = toml({"x": 0}, {"k": "1/4", "c": "1/8"}, dx="k*dt", labels=labels)
    Path("m.toml").write_text(text)
    tex = latex(capsys, "m.toml")
    assert r"50\% of \$x\_1\$ \& \textbackslash{}input\{x\} & $1/4$" in tex
    data = pd.DataFrame({"<y>": [2.0, 4.0]}, index=[1.0, 2.0])
    fit = jd.fit("m.toml", data, {"<y>": "normal(x, 1)"}, ["k"], dt=0.5)
    jd.save_result(fit, "fit.json")
    rows = latex(capsys, "fit.json").splitlines()
    # By least squares, k = 2 with the standard error 1/sqrt(5).
    estimate = next(row for row in rows if row.startswith("$k$"))
    assert estimate.endswith(r"$2$ & $1.123$ to $2.877$ \\")
    assert any("$1/8$" in row for row in rows)
    fit.notes.append("<b>")
    assert f"<th>k</th><td>{fit.estimates['k']:.5g}</td>" in fit._repr_html_()
    assert "<b>" not in fit._repr_html_()


def test_a_notebook_shows_the_equations_of_a_file():
    shown = model({"I": 1}, {"gamma": 1}, dI="-gamma*I*dt + I*dB_1(t)")._repr_latex_()
    assert r"\mathrm{d}I &= -\gamma\,I\,\mathrm{d}t + I\,\mathrm{d}B_{1}(t)" in shown
    assert jd.Model(history={"x": 1}, drift=lambda *_: {"x": 0})._repr_latex_() is None


def test_different_names_never_share_a_symbol():
    equations = {"dI[a]": "Ia*dt + dW1", "dIa": "dW_1"}
    built = model({"I[g]": 1, "Ia": 1}, dimensions={"g": 2}, **equations)
    shown = built._repr_latex_()
    assert r"I_{a} &= \mathrm{Ia}\,\mathrm{d}t + \mathrm{d}\mathrm{W1}" in shown
    assert r"\mathrm{Ia} &= \mathrm{d}\text{W\_1}" in shown


def every_model(capsys):
    texts = [latex(capsys, path) for path in sorted(ROOT.glob("jaxdelay/*/*.toml"))]
    for feature in FEATURES.values():
        for file, text in {"model.toml": feature.text, **feature.files}.items():
            Path(file).write_text(text, "utf-8")
        texts.append(latex(capsys, "model.toml"))
    return texts


def test_every_example_and_feature_is_typeset(capsys):
    for tex in every_model(capsys):
        assert "&=" in tex and tex.count("{") == tex.count("}")


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="it needs TeX")
def test_tex_compiles_them(capsys):
    head = r"\documentclass{article}\usepackage{amsmath}\begin{document}"
    lines = [head, *every_model(capsys), r"\end{document}"]
    Path("all.tex").write_text("\n".join(lines), "utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "all.tex"]
    result = subprocess.run(command, capture_output=True, text=True, errors="replace")
    assert result.returncode == 0, result.stdout[-1000:]
