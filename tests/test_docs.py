"""The examples run as they are written."""

import json
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection
from http.server import ThreadingHTTPServer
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

import evt_torch as evt
from evt_torch._support.messages import NOTES

ROOT = Path(__file__).parents[1]
README, GUIDE = ROOT / "README.md", ROOT / "docs/guide.md"
PAGES = [README, *sorted(ROOT.glob("docs/*.md")), ROOT / "scripts/README.md"]
SHOWN_NETWORK = "hf:facebook/dinov2-small"  # the tests take a smaller one


def anchors(page):
    text = page.read_text(encoding="utf-8")
    headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
    slugs = [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
    return slugs + re.findall(r"^::: (.*)", text, re.MULTILINE)  # entries of the reference


def code_in(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def example_names():
    """Return what the examples take as given."""
    z, labels = blobs()
    names = {
        "classifier": small_cnn(),
        "train_loader": DataLoader(TensorDataset(*pictures()), 16),
        "val_loader": DataLoader(TensorDataset(*pictures(100)), 16),
        "recent_loader": DataLoader(TensorDataset(*pictures(60)), 16),
        "images": torch.randn(4, 3, 8, 8),
    } | {"z": z, "labels": labels, "z_held_out": blobs(seed=2)[0], "z_new": queries()}
    names |= dict(zip(("z_more", "labels_more"), blobs(seed=3), strict=True))
    return names | {"module": Job(), "unknown_loader": loader(20, seed=0, shift=2)}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    text = page.read_text(encoding="utf-8")
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", text):
        assert (path := page.parent / (target or page.name)).exists(), target
        assert not anchor or anchor in anchors(path), anchor


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [x for x in PAGES if x not in (README, GUIDE) and code_in(x, "python")],
    ids=lambda page: page.name,
)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    names = example_names()
    for code in code_in(page, "python"):
        exec(code, names)


@pytest.fixture
def guide_folders(cli, photo_folder):
    """Fill the working folder with just enough images for alpha = 5%."""
    for source, target, count in (
        ("train", "photos/train", 7),
        ("val", "photos/val", 7),
        ("test", "photos/test", 1),
        ("strangers", "ood", 2),
    ):
        for folder in (photo_folder / source).iterdir():
            Path(target, folder.name).mkdir(parents=True)
            for path in sorted(folder.iterdir())[:count]:
                shutil.copy(path, Path(target, folder.name))
    Path("inbox").mkdir()
    shutil.copy("photos/train/moss/00.png", "inbox/00.jpg")
    shutil.copytree("photos/test", "last_week")


@pytest.mark.slow
def test_the_readme_runs_on_a_pretrained_network(guide_folders, hub_network, capsys):
    Path("inbox/01.jpg").write_text("not an image")
    names = example_names()
    for code in code_in(README, "python"):
        exec(code.replace(SHOWN_NETWORK, hub_network), names)
    assert "00.jpg moss\n01.jpg cannot be read: damaged" in capsys.readouterr().out
    assert Path("report.html").is_file()


def ask_the_endpoint(recipe, bodies, monkeypatch):
    """Run `recipe` on a free port, and return its status and answer for each of `bodies`."""
    answers = []

    def ask(port, body):
        connection = HTTPConnection("127.0.0.1", port, timeout=60)
        connection.request("POST", "/", body)
        with connection.getresponse() as response:
            return response.status, json.load(response)

    def serve_only_those(server):
        with server, ThreadPoolExecutor(1) as client:
            for body in bodies:
                answer = client.submit(ask, server.server_port, body)
                server.handle_request()
                answers.append(answer.result())

    monkeypatch.setattr(ThreadingHTTPServer, "serve_forever", serve_only_those)
    exec(recipe.replace("8000", "0"), {})
    return answers


@pytest.mark.slow
def test_the_guide_runs_and_its_files_deploy(guide_folders, hub_network, capsys, monkeypatch):
    assert not code_in(GUIDE, "py")  # such code would not be run
    names = {}
    for code in code_in(GUIDE, "python"):
        if ".teach(" in code:  # three images give no group, so this stands for the user's work
            shutil.copytree("ood/plum", "candidates/dingo")
        code = code.replace("max_error=0.05", "max_error=0.3")  # for 21 calibration images
        exec(code.replace(SHOWN_NETWORK, hub_network), names)
    printed = capsys.readouterr().out
    assert "00.jpg: moss" in printed
    assert "the model's label for 3 of 3 images" in printed
    assert Path("report.html").is_file()
    assert Path("candidates.html").is_file()
    assert "dingo" in evt.load("head.safetensors").class_names.values()

    endpoint, runtime, _ = code_in(ROOT / "docs/deploying.md", "py")  # the last one compiles
    photo = Path(shutil.copy("inbox/00.jpg", "photo.jpg"))
    good, bad = ask_the_endpoint(endpoint, [photo.read_bytes(), b"no image"], monkeypatch)
    assert (good[0], good[1]["class"], good[1]["unknown"]) == (200, "moss", False)
    assert bad[0] == 400
    assert "Pillow cannot read" in bad[1]["error"]

    without_torch = "import sys; sys.modules['torch'] = None\n"
    printed = subprocess.check_output([sys.executable, "-c", without_torch + runtime], text=True)
    assert printed.startswith("moss ")


@pytest.fixture(scope="module")
def kernel():
    """One for all notebooks, as most of their time goes into imports."""
    manager = KernelManager(client_class="jupyter_client.asynchronous.AsyncKernelClient")
    yield manager
    manager.shutdown_kernel(now=True)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_notebook_runs_without_warnings(path, kernel, request):
    if "timm:" in path.read_text(encoding="utf-8"):
        request.getfixturevalue("hub_network")
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell("%reset -f"))
    client = NotebookClient(notebook, kernel, timeout=120)
    client.execute()
    client.kc.stop_channels()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert outputs
    said = [output["text"].strip() for output in outputs if output.get("name") == "stderr"]
    assert said == ([NOTES["taught_not_covered"]] if path.stem == "discovering" else [])
