"""The callback in a trainer that runs on CUDA. Run with `make test-gpu`."""

import lightning.pytorch as pl
import pytest
import torch
from lightning_parts import QUIET, Job, loader, logged

from evt_torch.lightning import OpenSetCallback, load_classifier

pytestmark = pytest.mark.gpu


@pytest.fixture(autouse=True)
def _restore_mode(monkeypatch):
    """Undoes what `Trainer(deterministic=True)` sets for the whole process."""
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    monkeypatch.setattr(torch.backends.cudnn, "benchmark", torch.backends.cudnn.benchmark)
    yield
    torch.use_deterministic_algorithms(False)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"precision": "16-mixed"},
        {"precision": "bf16-mixed"},
        {"precision": "bf16-true"},
        {"deterministic": True},
    ],
    ids=str,
)
def test_the_logged_figures_are_those_of_the_checkpoint_on_the_cpu(options, tmp_path):
    unknown = loader(200, 2, shift=0.6)
    settings = QUIET | {"accelerator": "cuda", "devices": 1, "max_epochs": 2, "logger": False}
    callback = OpenSetCallback(unknown=unknown, labels="data")
    run = pl.Trainer(callbacks=[callback], enable_checkpointing=False, **settings, **options)
    job = Job()
    run.fit(job, loader(300, 0, shuffle=True), loader(200, 1))
    assert callback.head.device.type == "cuda"
    run.save_checkpoint(tmp_path / "last.ckpt")
    run.test(job, loader(200, 5), verbose=False)

    model = load_classifier(tmp_path / "last.ckpt", Job, labels="data")
    expected = model.evaluate(loader(200, 5), unknown).to_dict()
    for key in "auroc", "accuracy":
        assert logged(run)[key] == pytest.approx(expected[key], abs=0.03)
