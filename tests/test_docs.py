"""Run the snippets of the README and the manual, and the notebooks."""

import re
from pathlib import Path

import nbclient
import nbformat
import pytest
from matplotlib import pyplot as plt

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]
SNIPPETS = {
    page.name: snippets
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (snippets := re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
}


@pytest.mark.parametrize("page", SNIPPETS)
def test_snippets(lenient, page):
    exec(compile("\n".join(SNIPPETS[page]), page, "exec"), {})
    plt.close("all")


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook(monkeypatch, path):
    def plots(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    for name in ("MPLBACKEND", "XLA_FLAGS"):
        monkeypatch.delenv(name, raising=False)
    notebook = nbformat.read(path, as_version=4)
    stored = plots(notebook)
    assert plots(nbclient.execute(notebook, cwd=path.parent, timeout=240)) == stored > 0
    assert path.stat().st_size < 400_000
