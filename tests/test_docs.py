"""The README, the manual and the notebooks: their code runs, and no figure is missing."""

import re
from pathlib import Path

import pytest
from matplotlib import pyplot as plt

from bench import report

ROOT = Path(__file__).parents[1]
PAGES = {str(page.relative_to(ROOT)): page.read_text() for page in report.pages()}
SNIPPETS = {
    page: snippets
    for page, text in PAGES.items()
    if (snippets := re.findall(r"```python\n(.*?)```", text, re.DOTALL))
}


def blocks(text):
    """What the benchmarks have written, by name."""
    found = dict(re.findall(r"<!-- ([^/].*?) -->(.*?)<!-- /\1 -->", text, re.DOTALL))
    assert text.count("<!--") == 2 * len(found)
    return found


def test_no_block_of_results_is_empty():
    found = [(page, *block) for page, text in PAGES.items() for block in blocks(text).items()]
    assert found
    assert not [(page, name) for page, name, body in found if not re.search(r"\d", body)]


def test_the_manual_has_the_readmes_figures():
    quoted = blocks(PAGES["README.md"])
    assert quoted
    assert quoted.items() <= blocks(PAGES["docs/performance.md"]).items()


def test_a_result_replaces_its_block_on_every_page(monkeypatch, tmp_path):
    pages = [tmp_path / "README.md", tmp_path / "docs/benchmarks/speed.md"]
    pages[1].parent.mkdir(parents=True)
    for page in pages:
        page.write_text("| <!-- headline: a -->old<!-- /headline: a --> | b |")
    monkeypatch.setattr(report, "DOCS", tmp_path / "docs")
    report.headline("a", "2x")
    for page in pages:
        assert page.read_text() == "| <!-- headline: a -->2x<!-- /headline: a --> | b |"
    with pytest.raises(LookupError, match="headline: b"):
        report.headline("b", "3x")


@pytest.mark.slow
@pytest.mark.parametrize("page", SNIPPETS)
def test_snippets(lenient, page):
    exec(compile("\n".join(SNIPPETS[page]), page, "exec"), {})
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook(monkeypatch, path):
    nbclient = pytest.importorskip("nbclient")
    nbformat = pytest.importorskip("nbformat")

    def plots(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    for name in ("MPLBACKEND", "XLA_FLAGS"):
        monkeypatch.delenv(name, raising=False)
    notebook = nbformat.read(path, as_version=4)
    stored = plots(notebook)
    assert '"stderr"' not in path.read_text()  # a stored warning names its author's own folders
    assert plots(nbclient.execute(notebook, cwd=path.parent, timeout=240)) == stored > 0
    assert path.stat().st_size < 400_000
