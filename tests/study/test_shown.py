"""How a study prints, renders and plots."""

import itertools
import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import ordqr_jax as oq
from ordqr_jax._study import plot

LONG = "law=student_t df=3 scale=2 heteroscedasticity=[2 0], rows=1000, covariate_correlation=0.5"
QUANTILES = np.arange(1, 20) / 20


def study(designs=("one",), quantiles=(0.5,), name="{}"):
    """The stored study, repeated under other names."""
    result = oq.study(out=Path(__file__).parent / "format_1")
    keys = [{"design": design, "quantile": quantile} for design in designs for quantile in quantiles]
    result.table["parameter"] = result.table["parameter"].map(name.format)
    result.table = pd.concat([result.table.assign(**key) for key in keys], ignore_index=True)
    result.cells = pd.concat([result.cells.assign(**key) for key in keys], ignore_index=True)
    return result


@pytest.mark.parametrize("columns", [80, 100, 160])
def test_a_study_fits_the_terminal_and_keeps_its_main_figures(columns, monkeypatch):
    monkeypatch.setenv("COLUMNS", str(columns))
    result = study([LONG], name="scale_free[{}]")
    lines = repr(result).splitlines()
    assert max(map(len, lines)) <= columns
    heading, *rows = (
        re.split(r"\s{2,}", line) for line in lines if line.startswith(("parameter", "scale_free"))
    )
    for name in ("truth", "bias", "rmse", "coverage", "width"):
        shown = [row[heading.index(name)].split()[0] for row in rows]
        (decimals,) = {len(number.partition(".")[2]) for number in shown}
        assert list(map(float, shown)) == pytest.approx(list(result.table[name]), abs=0.51 * 10**-decimals)
    assert ("ess" in heading) == (columns > 80)


def test_a_large_study_says_how_much_of_it_is_shown():
    result = study(["a", "b"], QUANTILES)
    assert "first 24 of 38 cells" in repr(result) and result._repr_html_().count("<table>") == 24


def test_names_stay_text():
    result = study(["<b>&\x1b[2J"], name="<i>{}")
    page = ElementTree.fromstring(result._repr_html_().replace("<br>", "<br/>"))
    assert (
        page.find("p/b").text.startswith("<b>&\\x1b[2J")
        and page.find("table/tbody/tr/th").text == "<i>Intercept"
    )
    assert "\x1b" not in repr(result)


@pytest.mark.parametrize("max_height", [200, 5])
def test_no_label_of_the_plot_overprints_another(max_height, monkeypatch):
    monkeypatch.setattr(plot, "_MAX_HEIGHT", max_height)
    result = study([LONG, LONG[::-1]], QUANTILES, "how satisfied are you with your life[T.{}]")
    result.table[["bias", "bias_se"]] *= 0.002
    result.table["ess"] += 12_000
    figure = result.plot()
    FigureCanvasAgg(figure).draw()
    labels = [*figure.axes[0].get_yticklabels(), *figure.legends[0].get_texts()]
    for panel in figure.axes:
        low, high = panel.get_xlim()
        labels += [label for label in panel.get_xticklabels() if low <= label.get_position()[0] <= high]
    boxes = [label.get_window_extent() for label in labels]
    assert not any(first.overlaps(second) for first, second in itertools.combinations(boxes, 2))
    assert all(box.x0 >= 0 and box.x1 <= figure.bbox.x1 for box in boxes)
    assert (len(figure.axes[0].get_yticks()) == 38) == (max_height == 200)
