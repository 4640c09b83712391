"""The manual's examples run, and its links and its reference are true.

On each page, the `python` blocks run in order in one namespace, with the `$` lines of `console` blocks
between them. A `py` block is a fragment, or needs files that do not ship with the package.
"""

import inspect
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import ordqr_jax as oq
from ordqr_jax._api.config import Config
from ordqr_jax._settings import Settings

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|console)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.filterwarnings("ignore::ordqr_jax.FitWarning")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.stem, marks=[] if page.stem == "README" else pytest.mark.slow)
        for page in PAGES
        if BLOCK.search(page.read_text(encoding="utf-8"))
    ],
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in ("configs", "ordqr_jax"):
        (tmp_path / folder).symlink_to(ROOT / folder)
    namespace = {}
    for language, text in BLOCK.findall(page.read_text(encoding="utf-8")):
        if language == "python":
            exec(compile(text, page.name, "exec"), namespace)
            continue
        for line in re.findall(r"^\$ ordqr (.*)", text, re.MULTILINE):
            command = [sys.executable, "-m", "ordqr_jax", *shlex.split(line)]
            done = subprocess.run(command, capture_output=True, text=True)
            assert done.returncode == 0 and done.stdout, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]


def test_the_reference_lists_every_public_name_and_argument():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    members = {name: member for name, member in vars(oq.Fit).items() if not name.startswith("_")}
    for name, member in ({name: getattr(oq, name) for name in oq.__all__} | members).items():
        if inspect.isfunction(member):
            (listed,) = set(re.findall(rf"`{name}\((.*?)\)`", text))
            assert re.findall(r"\w+", listed) == [
                a for a in inspect.signature(member).parameters if a != "self"
            ]
        else:
            assert f"`{name}`" in text
        if inspect.isclass(member) and issubclass(member, Settings):
            assert all(f"`{key}`" in text for key in member.model_fields), name
    assert all(re.search(rf"`\[*{key}\]*`", text) for key in Config.model_fields)
