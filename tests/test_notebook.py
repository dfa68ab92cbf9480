"""The notebook runs in a real kernel, and shows what a reader should see."""

import sys
from pathlib import Path

import nbformat
from jupyter_client import KernelManager
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]


def test_the_tour_shows_a_summary_tables_a_figure_and_progress():
    notebook = nbformat.read(ROOT / "examples" / "tour.ipynb", as_version=4)
    manager = KernelManager()
    manager.kernel_spec.argv[0] = sys.executable
    client = NotebookClient(notebook, km=manager, resources={"metadata": {"path": ROOT}})
    client.execute(cleanup_kc=True)
    _, summary, knobs, diagnosis, figure, bootstrap = (
        cell.outputs for cell in notebook.cells if cell.cell_type == "code"
    )
    assert "sx over-rotates by" in summary[-1].data["text/html"]
    assert "<th>tilt</th>" in knobs[0].data["text/html"]
    assert "<th>slow_noise</th>" in diagnosis[0].data["text/html"]
    assert "image/png" in figure[0].data
    assert "Bootstrap" in bootstrap[0].text
    assert not any("Warning" in output.get("text", "") for output in summary + bootstrap)
