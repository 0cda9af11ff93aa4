import numpy as np
import pytest
from helpers import model

import jaxdelay as jd

DECAY = model(
    {"I": 1},
    {"k": 1, "s": 0.1},
    top='title = "$x^{$"',
    dI="-k*I*dt + s*I*dW",
    thresholds={"R": "k + s"},
    run={"t_end": 1, "dt": 0.1},
)


def lines(ax):
    return {line.get_label(): line for line in ax.lines}


def test_paths_show_the_median_and_the_noise_free_solution():
    run = jd.simulate(DECAY, params={"k": 2})
    figure = jd.plots.paths(run)
    drawn = lines(figure.axes[0])
    np.testing.assert_allclose(drawn["without noise"].get_ydata(), 0.8 ** np.arange(11))
    np.testing.assert_allclose(drawn["median"].get_ydata(), run["I"].median("path"))
    # The title would be an error as mathematics.
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_a_python_model_gets_its_noise_free_solution_and_no_made_up_title():
    decay = jd.Model(
        parameters={"k": 1},
        history={"I": 1},
        drift=lambda t, x, past, p: {"I": -p["k"] * x["I"]},
        diffusion=lambda t, x, past, p: {"dW": {"I": 0.1 * x["I"]}},
    )
    figure = jd.plots.paths(
        jd.simulate(decay, params={"k": 2}, t_end=1, dt=0.1, paths=3), model=decay
    )
    np.testing.assert_allclose(
        lines(figure.axes[0])["without noise"].get_ydata(), 0.8 ** np.arange(11)
    )
    assert figure.get_suptitle() == "3 paths, euler, dt = 0.1"


def test_a_threshold_is_drawn_where_it_is_one():
    grid = jd.sweep(
        DECAY, {"k": np.linspace(0.5, 1.5, 11), "s": np.linspace(0, 0.4, 5)}, "final(I)"
    )
    contour = jd.plots.sweep(grid).axes[0].collections[-1]
    np.testing.assert_allclose(contour.get_paths()[0].vertices.sum(1), 1)
    drawn = lines(jd.plots.sweep(grid.isel(s=1)).axes[0])
    assert drawn["$R$ = 1"].get_xdata()[0] == pytest.approx(0.9)


def test_the_wrong_kind_of_result_is_refused():
    with pytest.raises(jd.JaxdelayError, match="result of sweep"):
        jd.plots.sweep(jd.simulate(DECAY))
