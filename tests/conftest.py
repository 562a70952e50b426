import gc
import os
import shutil
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import photos
import pytest
import torch
from hypothesis import settings
from samples import HEADS

import evt_torch as evt
from evt_torch.backbone.by_name import open_network
from evt_torch.cli import main

ROOT = Path(__file__).parents[1]

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    # The collector would else go through the objects of all those libraries again and again.
    gc.freeze()
    gc.set_threshold(50_000)


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except ImportError as error:
        if "export_onnx needs torch" not in str(error) or torch.__version__ >= "2.7":
            raise
        pytest.skip("the rest of this test needs torch 2.7")


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(scope="session", params=["torch", "faiss"])
def backend(request):
    if request.param == "faiss" and find_spec("faiss") is None:
        pytest.skip("FAISS is not installed")
    if request.param == "faiss" and sys.platform == "darwin":
        pytest.skip("the OpenMP runtimes of torch and FAISS clash on macOS")
    return request.param


@pytest.fixture
def deterministic(monkeypatch):
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


@pytest.fixture(params=HEADS)
def make_head(request):
    return HEADS[request.param]


@pytest.fixture(scope="session")
def data_folder():
    folder = Path(os.environ.get("EVT_TORCH_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"no real data in {folder}; set EVT_TORCH_DATA")
    return folder


@pytest.fixture(scope="session")
def letters(data_folder):
    """The rows on which the R reference was run: letters A to E of LETTER's training set."""
    table = np.loadtxt(data_folder / "uci/letter-recognition.data", delimiter=",", dtype=str)
    table = table[:15000][table[:15000, 0] <= "E"]
    return table[:, 1:].astype(int), np.unique(table[:, 0], return_inverse=True)[1]


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs the command in `tmp_path`. With `status=None`, it may succeed or refuse."""
    monkeypatch.chdir(tmp_path)

    def run(line, *more, status=0):
        try:
            found = main([*line.split(), *map(str, more)])
        except SystemExit as stop:
            found = stop.code
        output = capsys.readouterr()
        assert found in ((0, 1) if status is None else (status,)), output.err
        return output

    return run


@pytest.fixture(scope="session")
def photo_folder(tmp_path_factory):
    """The folders of `photos.write_photos`. Tests that change them work on a copy."""
    root = tmp_path_factory.mktemp("photos")
    photos.write_photos(root)
    return root


@pytest.fixture
def in_photos(photo_folder, tmp_path, monkeypatch):
    """Works in a copy of `photo_folder`."""
    shutil.copytree(photo_folder, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def model(in_photos):
    """A model that is fitted and calibrated on the photos, and saved as "head"."""
    preprocessing = evt.Preprocessing(12, 10, [0.5], [0.25])
    model = evt.attach(photos.reordered(), preprocessing=preprocessing, labels="data")
    model.fit("train", calibration="val").save("head")
    return model


@pytest.fixture(scope="session")
def texture_folder(tmp_path_factory):
    root = tmp_path_factory.mktemp("textures")
    photos.write_textures(root)
    return root


@pytest.fixture
def in_textures(texture_folder, tmp_path, monkeypatch):
    """Works in a copy of the folders of `photos.write_textures`."""
    shutil.copytree(texture_folder, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def hub_network():
    """The name of the smallest pretrained network, once it is known to download."""
    name = "timm:resnet18.a1_in1k"
    try:
        open_network(name)
    except ValueError as error:
        pytest.skip(f"no hub: {error}")
    return name
