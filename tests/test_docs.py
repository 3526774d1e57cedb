"""Runs what the manual shows, page by page.

A block marked `text` is not run. One that directly follows an example which ends in `print` is that
example's output, and is checked.
"""

import contextlib
import io
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from calib.locations import SHIPPED

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
COMMAND = re.compile(r"(?:^|&& )(?:\S*python -m )?calib (.+)", re.MULTILINE)
SHOWN_OUTPUT = re.compile(
    r"^```python\n((?:(?!```).*\n)*print\(.*\n)```\n\n```text\n((?:(?!```).*\n)*)```", re.MULTILINE
)
NUMBER = re.compile(r"(?<![\w.])-?\d[\d,]*\.?\d*(?:e[-+]?\d+)?")
# Files that stand for the reader's own. A command must get as far as missing one.
READERS_OWN = ("demos_config.toml", "persons.parquet", "totals.csv", "area.yaml", "time-series.csv")
SLOW_PAGES = {"tutorial", "targets", "likelihood", "models", "priors", "predictions", "results"}
SLOW_PAGES |= {"abc", "imabc", "neural", "emulators", "optimisers", "curves"}
SLOW_PAGES |= {"cervical", "dementia", "flu", "many-parameters"}
IN_R = ("experiment=example_r", "experiment=sick_sicker", "out=runs/r", "runs/r")

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("undrawn")]


def blocks(page):
    return [(kind, text) for kind, text in BLOCK.findall(page.read_text()) if kind != "text"]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=pytest.mark.slow if page.stem in SLOW_PAGES else ())
        for page in PAGES
        if blocks(page)
    ],
)
def test_commands_and_examples_run(page, cli, monkeypatch, untrained):
    shutil.copytree(SHIPPED / "cervical" / "usa", "my_country")
    namespace, outputs = {}, dict(SHOWN_OUTPUT.findall(page.read_text()))
    # Other tests have loaded files of this name.
    monkeypatch.delitem(sys.modules, "model", raising=False)
    monkeypatch.syspath_prepend(Path.cwd())
    for kind, text in blocks(page):
        if named := re.match(r"# (\S+\.(?:py|yaml|R))\n", text):
            Path(named[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(named[1]).write_text(text)
        elif kind == "python":
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(compile(text, page.name, "exec"), namespace)
            if text in outputs:
                assert_alike(printed.getvalue(), outputs[text])
        elif kind == "r" and shutil.which("Rscript"):
            subprocess.run(["Rscript", "-"], input=text, text=True, check=True)
        for line in COMMAND.findall(text):
            run_briefly(cli, shlex.split(line, comments=True))


def assert_alike(printed, shown):
    """The words must be the same. Figures may move, as draws do between processors and releases."""
    printed, shown = (
        re.sub(r"in [\d.]+ s\b", "in some seconds", each) for each in (printed, shown)
    )
    # The manual may leave out the closing lines of advice.
    printed = "\n".join(printed.splitlines()[: len(shown.splitlines())])

    assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", shown).split()
    found, expected = (
        [float(figure.replace(",", "")) for figure in NUMBER.findall(each)]
        for each in (printed, shown)
    )
    assert found == pytest.approx(expected, rel=0.2), printed


def test_the_outputs_that_the_manual_shows_are_found():
    pages = {page.name for page in PAGES if SHOWN_OUTPUT.search(page.read_text())}

    assert pages >= {"tutorial.md", "targets.md"}


def run_briefly(cli, words):
    if words[0] == "ui" or ({*IN_R} & {*words} and not shutil.which("Rscript")):
        return
    if words[0] not in ("init", "list", "schema"):
        words += ["tracking=off"]
    if any(word.startswith("experiment=") for word in words):
        words += ["time_limit=0.3", "backend.workers=0"]
    done = cli(*words)

    if missing := [name for name in READERS_OWN if name in " ".join(words)]:
        assert done.returncode == 2 and any(name in done.stderr for name in missing), done.stderr
    else:
        assert done.returncode == 0, f"{words}: {done.stderr}"


@pytest.mark.parametrize(
    "page", [*PAGES, *SHIPPED.glob("*/README.md")], ids=lambda page: str(page.relative_to(ROOT))
)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(
        r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", BLOCK.sub("", page.read_text())
    ):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.+)", target.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings
            ]


def test_the_first_page_lists_every_other():
    index = ROOT / "docs" / "index.md"
    others = (page.relative_to(index.parent) for page in PAGES[1:] if page != index)
    assert not [page for page in others if f"({page})" not in index.read_text()]


def test_the_page_on_choosing_groups_the_strategies_as_the_list_does(cli):
    groups = cli("list").stdout.partition("strategy=NAME\n\n")[2].strip().split("\n\n")[1:]
    rows = (ROOT / "docs" / "choosing.md").read_text().split("| **")[1:]

    for group, row in zip(groups, rows, strict=True):
        title, *lines = group.splitlines()
        assert row.startswith(title)
        assert all(f"`{name}`" in row for name in re.findall(r"^  (\w+)", "\n".join(lines), re.M))


def test_the_manual_lists_the_code_of_every_check():
    source = "".join(path.read_text() for path in (ROOT / "calib").rglob("*.py"))
    made = set(re.findall(r'(?:Check|Check\.either|budget_check)\(\s*"(\w+)"', source))
    listed = re.findall(r"^\| (`.*?`) \|", (ROOT / "docs/reference/results.md").read_text(), re.M)

    assert len(made) > 40 and made <= set(re.findall(r"\w+", " ".join(listed)))
