"""The tutorial notebook, in a real kernel. It checks its own diagram against a closed form."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

TUTORIAL = Path(__file__).parents[1] / "docs" / "tutorial.ipynb"


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def test_it_is_kept_without_outputs():
    cells = code_cells(nbformat.read(TUTORIAL, 4))
    assert cells and not any(cell.outputs or cell.execution_count for cell in cells)


@pytest.mark.slow
def test_it_runs_and_shows_its_results(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    notebook = nbformat.read(TUTORIAL, 4)
    still = "%matplotlib inline\njg.plot.explore(model, {'K': (1, 8)}, x0=[1, 1])"
    notebook.cells.append(nbformat.v4.new_code_cell(still))
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()

    def shown(cells, kind):
        outputs = [output for cell in cells for output in cell.outputs]
        streams = [output.text for output in outputs if output.get("name") == kind]
        return "".join(streams + [str(o.data.get(kind, "")) for o in outputs if "data" in o])

    *cells, last = code_cells(notebook)
    assert "unstable focus</td>" in shown(cells, "text/html")
    assert "100%" in shown(cells, "stdout") and "100%" not in shown(cells, "stderr")
    assert shown(cells[-1:], "application/vnd.jupyter.widget-view+json")
    assert "sliders" not in shown(cells, "stderr") and "sliders" in shown([last], "stderr")
    assert (tmp_path / "enrichment.xlsx").exists()
