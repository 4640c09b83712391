"""Printed fits, and tables for papers."""

import csv
import io
import pickle
import shutil
import subprocess

import pytest
from hypothesis import given
from hypothesis import strategies as st
from markdown_it import MarkdownIt

import ordqr_jax as oq
from ordqr_jax._results.shown.grid import Grid, grid_as_text
from tests.results.stored.test_folder import Page

LABELS = ["50% & up_", "=1+1", r"[a] *b* <i>c</i> | $d$ \e {f} #g ~h ^i -- `j`"]


@pytest.fixture(scope="module")
def logit():
    return oq.fit("PID ~ selfLR + age + educ", oq.anes96(), oq.Logit())


@pytest.fixture(scope="module")
def awkward(logit):
    rename = dict(zip(["selfLR", "age", "educ"], LABELS, strict=True))
    return oq.table(
        {LABELS[0]: logit, LABELS[1]: logit}, rows=list(rename), rename=rename, beneath="interval"
    )


def test_a_fit_prints_its_intervals_within_80_columns(logit):
    lines, summary = repr(logit).splitlines(), logit.summary()
    assert max(map(len, lines[2:])) <= 80
    (line,) = (line for line in lines if line.startswith("cutpoint[3]: 2 | 3"))
    assert line.split()[4:8] == [f"{value:.4f}" for value in summary.loc["cutpoint[3]"].iloc[:4]]
    assert "delta" not in repr(logit) and "delta[1]" in summary.index


def test_a_summary_that_was_changed_prints_what_it_holds(logit):
    summary = logit.summary()
    assert repr(pickle.loads(pickle.dumps(summary))) == repr(summary)
    summary.loc["age", "mean"] = 12345
    assert "12345" in repr(summary) and "12345" in summary._repr_html_()


def test_notebooks_get_labels_as_text(sweep):
    for shown in (sweep, oq.compare({"<b>": sweep})):
        page = Page(shown._repr_html_())
        assert "table" in page.tags and "b" not in page.tags
    assert "cutpoint[2]: <b>fair</b> | $5_^ - $9" in Page(sweep._repr_html_()).texts


@given(st.lists(st.text(max_size=100), min_size=1, max_size=3), st.integers(1, 30))
def test_a_grid_of_any_width_shows_every_figure_within_80_columns(labels, count):
    figures = [f"{j}.000" for j in range(count)]
    lines = grid_as_text(Grid([], [[label, *figures] for label in labels])).split("\n")
    assert all(len(line) <= 80 for line in lines if ".000" in line)
    assert all(" ".join(lines).split().count(figure) >= len(labels) for figure in figures)


def test_the_figures_are_the_fits_own(logit, sweep):
    table = oq.table({"a": logit, "b": sweep}, quantiles=[0.4], beneath="interval", interval=0.9)
    head, *rows = csv.reader(io.StringIO(table.to_csv()), quoting=csv.QUOTE_NONNUMERIC)
    found = {(name, statistic): values for name, statistic, *values in rows}
    assert head[2:] == ["a, logit", "b, quantile 0.4"]
    assert found["age", "upper"] == [pytest.approx(logit.draws["age"].quantile(0.95)), ""]
    assert found["year", "mean"] == ["", pytest.approx(sweep.draws.loc[0.4, "year"].mean())]
    assert found["DIC", ""] == pytest.approx([logit.dic()["dic"].item(), sweep.dic().loc[0.4, "dic"]])
    assert found["Log marginal likelihood", ""][1] == sweep.log_marginal_likelihood().loc[0.4, "estimate"]
    assert (found["n", ""], found["n, weighted", ""]) == ([944, 300], [944, 614])
    names = [name for name, _ in found]
    assert names.index("year") < names.index("Cut-point 1 | 2")


def test_labels_stay_text_in_html_markdown_and_csv(awkward):
    for page in map(Page, [awkward.to_html(), MarkdownIt().enable("table").render(awkward.to_markdown())]):
        assert set(LABELS) <= page.texts
        assert not page.tags & {"i", "em", "code", "a"}
    assert {"50% & up_", "'=1+1"} <= {row[0] for row in csv.reader(io.StringIO(awkward.to_csv()))}


def test_labels_stay_text_in_word(awkward, tmp_path):
    import docx

    awkward.save(tmp_path / "table.docx")
    (table,) = docx.Document(tmp_path / "table.docx").tables
    assert [cell.text for cell in table.columns[0].cells[2:8:2]] == LABELS


@pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="needs TeX and Poppler"
)
def test_the_latex_compiles(awkward, logit, tmp_path):
    awkward.save(tmp_path / "table.tex")
    document = r"\documentclass{article}\usepackage{booktabs}\begin{document}\tiny\input{table}\end{document}"
    (tmp_path / "paper.tex").write_text(document)
    subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], cwd=tmp_path, check=True, capture_output=True)
    text = subprocess.check_output(["pdftotext", "-layout", "paper.pdf", "-"], cwd=tmp_path, text=True)
    for part in ("50% & up", "=1+1", "[a] *b* <i>c</i> |", "--", f"{logit.draws['selfLR'].mean():.4f}"):
        assert part in text


def test_an_unconverged_fit_is_marked():
    with pytest.warns(oq.FitWarning) as caught:
        table = oq.table(oq.fit("vote ~ age", oq.anes96(), "logit", sampler=oq.Sampler(draws=20)), figures=[])
    assert "Not converged" in table.to_latex() and "Not converged" in str(caught[-1].message)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rows": ["agee"]}, "Did you mean 'age'"),
        ({"rows": []}, "no rows"),
        ({"rename": {"age": "educ"}}, "Two parameters"),
        ({"rename": ["age"]}, "must map"),
        ({"beneath": "se"}, "beneath cannot be"),
        ({"figures": ["aic"]}, "figures cannot be"),
        ({"digits": -1}, "whole number"),
    ],
)
def test_mistakes(logit, options, message):
    with pytest.raises(oq.InputError, match=message):
        oq.table(logit, **options)
