import cases
import numpy as np
import pytest
from matplotlib import pyplot

from pysal_semvb._optional import require


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_posteriors_overlay(houses, base):
    axes = base.plot_posterior(["lambda", "sigma2"])
    again = cases.fit_houses(*houses, method="exact").plot_posterior(["lambda", "sigma2"], ax=axes)
    assert list(again) == list(axes) and axes[0].get_xlabel() == "lambda"
    assert [text.get_text() for text in axes[0].get_legend().get_texts()] == [
        "MAR, hvb",
        "MAR, exact",
    ]
    grid, density = axes[0].lines[0].get_data()
    assert np.trapezoid(grid * density, grid) == pytest.approx(base.lam, abs=0.005)
    assert axes[0].lines[0].get_color() != axes[0].lines[1].get_color()
    with pytest.raises(ValueError, match="2 axes, but this plot has 5"):
        base.plot_posterior(ax=axes)
    with pytest.raises(ValueError, match="not 'rho'"):
        base.plot_posterior(["rho"])


def test_names_are_not_read_as_mathematics(houses):
    model = cases.fit_houses(*houses, name_x=[r"$\bad{$", "age"])
    (ax,) = model.plot_posterior(r"$\bad{$", ax=pyplot.subplots()[1], label="_mine")
    ax.figure.canvas.draw()
    assert ax.get_xlabel() == r"\$\bad{\$" and ax.get_legend().get_texts()[0].get_text() == "_mine"


def test_convergence_shows_means_and_elbo(base):
    axes = base.plot_convergence()
    assert [ax.get_ylabel() for ax in axes] == list(base.trace)
    np.testing.assert_array_equal(axes[-1].lines[0].get_ydata(), base.trace["elbo"])


@pytest.mark.filterwarnings("ignore:Dataset.to_array is deprecated")  # ArviZ's own
@pytest.mark.parametrize("psi_y", [None, 0.3])
@pytest.mark.slow
def test_arviz_summarises_and_plots(psi_y):
    arviz = require("arviz", "plot", "This test")
    model = cases.make_case(cases.rook(20), psi_y=0.3).fit(psi_y=psi_y)
    data = model.to_arviz(seed=0)
    table = arviz.summary(data, round_to="none")
    assert {"beta[var_1]", "lambda", "sigma2", "psi[psi_var_1]"} <= set(table.index)
    assert len(table) == (8 if psi_y is None else 7)
    assert table.loc["beta[var_2]", "mean"] == pytest.approx(model.betas[2, 0], abs=0.01)
    assert arviz.plot_forest(data) is not None
