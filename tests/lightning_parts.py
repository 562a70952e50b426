"""A small training job, for either flavour of Lightning."""

import random

import lightning.pytorch as pl
import numpy as np
import pytorch_lightning
import torch
from samples import small_cnn
from sklearn.metrics import roc_auc_score
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from evt_torch.lightning import OpenSetCallback, load_classifier

QUIET = {"enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}


def images(n, seed, shift=0.0):
    labels = torch.arange(n) % 3
    noise = torch.randn(n, 3, 8, 8, generator=torch.Generator().manual_seed(seed))
    return noise + 0.3 * torch.eye(3)[labels, :, None, None] + shift, labels


def loader(n, seed, shift=0.0, **options):
    return DataLoader(TensorDataset(*images(n, seed, shift)), 16, **options)


class Steps:
    def __init__(self):
        super().__init__()
        self.net = small_cnn()

    def training_step(self, batch):
        return F.cross_entropy(self.net(batch[0]), batch[1])

    def validation_step(self, batch, batch_idx, dataloader_idx=0):
        self.net(batch[0])

    test_step = validation_step

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.03)


class Job(Steps, pl.LightningModule):
    def forward(self, x):
        return self.net(x)


class OldJob(Steps, pytorch_lightning.LightningModule):
    """It has no `forward` either."""


def trainer(*callbacks, flavour=pl, **options):
    defaults = {"max_epochs": 2, "logger": False, "enable_checkpointing": False}
    return flavour.Trainer(callbacks=list(callbacks), **QUIET, **defaults | options)


def logged(run, prefix="open_set/"):
    items = run.callback_metrics.items()
    return {key.removeprefix(prefix): float(x) for key, x in items if key.startswith(prefix)}


def auroc(known, unknown):
    scores = torch.cat([known.score, unknown.score])
    return roc_auc_score(np.arange(len(scores)) >= len(known.score), scores)


class Augmented(TensorDataset):
    """Draws from every kind of generator."""

    def __init__(self):
        super().__init__(*images(60, 0))
        self.own = [np.random.default_rng(0), random.Random(0)]

    def __getitem__(self, index):
        x, y = super().__getitem__(index)
        draws = torch.rand(()), np.random.rand(), random.random(), *(g.random() for g in self.own)
        return x + 0.1 * float(sum(draws)), y


def distributed(folder, devices):
    """No size divides by two, and one unknown set leaves a rank empty."""
    found = {}
    for dealt in True, False:
        torch.manual_seed(0)
        job, unknown = Job(), {"near": loader(37, 2, 0.3), "one": loader(1, 3, 2)}
        callback = OpenSetCallback(unknown=unknown, bank=loader(71, 0, shuffle=True))
        options = {"devices": devices, "strategy": "ddp" if devices > 1 else "auto"}
        run = trainer(callback, use_distributed_sampler=dealt, **options)
        found[dealt] = run.validate(job, [loader(33, 1), loader(12, 4)], verbose=False)[0]
        found[dealt]["knowns"] = len(callback.results.measured)
    callback = OpenSetCallback(unknown=unknown)
    run = trainer(callback, **options)
    run.fit(job, loader(71, 0, shuffle=True), loader(45, 1))
    found["bank"] = len(callback.head.fitted.bank)

    # The weights differ with the number of processes, so this is compared with the saved model.
    run.save_checkpoint(f"{folder}/{devices}.ckpt")
    tester = trainer(OpenSetCallback(unknown=unknown), **options)
    tester.test(Job(), loader(53, 5), ckpt_path=f"{folder}/{devices}.ckpt", verbose=False)
    figures = load_classifier(f"{folder}/{devices}.ckpt", Job, labels="data").evaluate(
        loader(53, 5), unknown
    )
    for key in "auroc", "false_rejection_rate", "unknowns_caught", "accuracy":
        assert abs(logged(tester)[key] - figures.to_dict()[key]) < 1e-6, key
    torch.save((found, callback.head.state_dict()), f"{folder}/{devices}-{run.global_rank}.pt")
