"""The examples run as they are written."""

import re
from pathlib import Path

import matplotlib
import nbformat
import pytest
import torch
from jupyter_client import KernelManager
from lightning_parts import Job, loader
from nbclient import NotebookClient
from samples import blobs, pictures, queries, small_cnn
from torch.utils.data import DataLoader, TensorDataset

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_runs_and_links_resolve(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    z, labels = blobs()
    names = {
        "classifier": small_cnn(),
        "train_loader": DataLoader(TensorDataset(*pictures()), 16),
        "val_loader": DataLoader(TensorDataset(*pictures(100)), 16),
        "images": torch.randn(4, 3, 8, 8),
    } | {"z": z, "labels": labels, "z_held_out": blobs(seed=2)[0], "z_new": queries()}
    names |= dict(zip(("z_more", "labels_more"), blobs(seed=3), strict=True))
    names |= {"module": Job(), "unknown_loader": loader(20, seed=0, shift=2)}
    text = page.read_text(encoding="utf-8")
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(code, names)
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", text):
        assert (path := page.parent / (target or page.name)).exists(), target
        assert not anchor or anchor in anchors(path), anchor


@pytest.fixture(scope="module")
def kernel():
    """One for all notebooks, as most of their time goes into imports."""
    manager = KernelManager(client_class="jupyter_client.asynchronous.AsyncKernelClient")
    yield manager
    manager.shutdown_kernel(now=True)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_notebook_runs_without_warnings(path, kernel):
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell("%reset -f"))
    client = NotebookClient(notebook, kernel, timeout=120)
    client.execute()
    client.kc.stop_channels()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert outputs
    assert [output for output in outputs if output.get("name") == "stderr"] == []
