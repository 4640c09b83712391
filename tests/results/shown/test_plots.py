import html
import re

import numpy as np
import pytest

import ordqr_jax as oq
from ordqr_jax._results.shown.figures import as_svg, panels, plain, wrapped
from tests.results.survey import LEVELS, survey


def texts(figure):
    return [html.unescape(text) for text in re.findall(r">([^<]*)</text>", as_svg(figure).decode())]


def test_coefficients_are_drawn_in_order_of_quantile(sweep):
    summary = sweep.summary().xs("year", level="parameter").sort_index()
    (panel,) = sweep.plot_coefficients("year", comparable=False).axes
    np.testing.assert_allclose(panel.lines[0].get_xydata(), summary["mean"].reset_index())
    band = panel.collections[0].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose(np.unique(band), np.sort(summary[["lower", "upper"]].to_numpy().ravel()))


def test_a_sweeps_coefficients_are_by_default_over_the_span_of_the_cutpoints(sweep):
    draws = sweep.to_datatree()["posterior"]
    ratio = draws["beta"].sel(beta_name="year") / draws["cutpoint"].isel(cutpoint_name=-1)
    (panel,) = sweep.plot_coefficients(["year"]).axes
    np.testing.assert_allclose(panel.lines[0].get_ydata(), ratio.mean(["chain", "draw"])[::-1])


def test_effects_show_the_table_under_literal_labels(sweep):
    change = {"year": "year + 1"}
    figure = sweep.plot_effects(change)
    drawn = np.concatenate([line.get_xdata() for line in figure.axes[0].lines[:2]])
    np.testing.assert_allclose(drawn, sweep.effects(change)["mean"])
    assert set(LEVELS) <= set(texts(figure))


def test_frequencies_count_weights(sweep):
    data, (panel,) = survey(), sweep.plot_frequencies().axes
    observed = data.groupby("rating")["n"].sum()[LEVELS] / data["n"].sum()
    np.testing.assert_allclose([bar.get_width() for bar in panel.patches], observed)
    predicted = np.average(sweep.predict(draws=1000).loc[0.6]["mean"], axis=0, weights=data["n"])
    np.testing.assert_allclose(panel.lines[0].get_xdata(), predicted)


def test_a_trace_shows_in_a_notebook(sweep):
    figure = sweep.plot_trace(["year"], quantile=0.4)
    chain = sweep.to_datatree()["posterior"]["beta"].sel(quantile_level=0.4, beta_name="year", chain=1)
    steps, values = figure.axes[0].lines[1].get_data()
    np.testing.assert_array_equal(values, chain[steps])
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_a_sweep_says_which_scale_it_shows(sweep):
    assert "span of the cut-points" in sweep.plot_coefficients().get_supylabel()
    assert "Not comparable" in sweep.plot_coefficients(comparable=False).get_suptitle()
    assert "Not comparable" in sweep.plot_coefficients(["cutpoint[2]"]).get_suptitle()


@pytest.mark.parametrize("along", ["year", "band"])
def test_curves_show_the_table(sweep, along):
    table = sweep.curves(along, by="town", draws=20)["mean"]
    figure = sweep.plot_curves(along, by="town", draws=20)
    (panel,) = (panel for panel in figure.axes if panel.get_title() == "rating = best\ntown: 1")
    expected = table.xs((0.4, 1, "best"), level=["quantile", "group", "level"])
    np.testing.assert_allclose(panel.lines[1].get_ydata(), expected)
    assert {f"rating = {level}" for level in LEVELS} <= set(texts(figure))


def test_mistakes(sweep):
    with pytest.raises(oq.InputError, match="Did you mean 'year'"):
        sweep.plot_coefficients(["yaer"])
    with pytest.raises(oq.InputError, match=r"0\.6, 0\.4"):
        sweep.plot_trace(quantile=0.5)


def test_labels_are_never_mathematics():
    labels = ["$50,000 - $99,999", r"$\oops$", r"\$1 \$2", "$", "\u5f88\u597d"]
    figure, (panel,) = panels(1)
    panel.set_yticks(range(len(labels)), map(plain, labels))
    panel.set_title(wrapped("$" * 25, 10))
    assert {*labels, "$" * 10, "$" * 5} <= set(texts(figure))
