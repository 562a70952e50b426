"""A small residual network for 32 x 32 images, and its training with Lightning."""

from pathlib import Path
from typing import Any

import lightning.pytorch as pl
import torch
from lightning.pytorch.loggers import CSVLogger
from torch import Tensor, nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from evt_torch.lightning import OpenSetCallback

from .cifar_data import SIDE, Images, Split

BATCH_SIZE = 128
SHIFT = 4
WATCH_EVERY = 5
WATCHED_BANK = 10_000


def conv(inputs: int, outputs: int, *, pool: bool = False) -> nn.Sequential:
    return nn.Sequential(
        nn.Conv2d(inputs, outputs, 3, padding=1, bias=False),
        nn.MaxPool2d(2) if pool else nn.Identity(),
        nn.BatchNorm2d(outputs),
        nn.ReLU(inplace=True),
    )


class Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.branch = nn.Sequential(conv(width, width), conv(width, width))

    def forward(self, x: Tensor) -> Tensor:
        return x + self.branch(x)


class Backbone(pl.LightningModule):
    """Nine convolutions and a linear layer: uint8 images in, logits out."""

    def __init__(self, classes: list[str], width: int = 32) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.classes = classes
        self.features = nn.Sequential(
            conv(3, width),
            conv(width, 2 * width, pool=True),
            Residual(2 * width),
            conv(2 * width, 4 * width, pool=True),
            conv(4 * width, 8 * width, pool=True),
            Residual(8 * width),
            conv(8 * width, 16 * width),
        )
        self.linear = nn.Linear(16 * width, len(classes))

    def forward(self, pixels: Tensor) -> Tensor:
        x = (pixels / 255 - 0.5).mul(4).contiguous(memory_format=torch.channels_last)
        return self.linear(self.features(x).mean((2, 3)))

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        pixels, labels = batch
        loss = F.cross_entropy(self(augment(pixels)), labels)
        self.log("loss", loss, prog_bar=True, logger=False)
        return loss

    def validation_step(self, batch: tuple[Tensor, Tensor]) -> None:
        pixels, labels = batch
        self.log("accuracy", (self(pixels).argmax(dim=1) == labels).float().mean(), prog_bar=True)

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.SGD(self.parameters(), momentum=0.9, weight_decay=5e-4)
        steps = int(self.trainer.estimated_stepping_batches)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.15, steps, pct_start=0.25)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]


def augment(pixels: Tensor) -> Tensor:
    """Shift and mirror each image at random, a whole batch at once."""
    n = len(pixels)
    device = pixels.device
    padded = F.pad(pixels.float(), [SHIFT] * 4, mode="reflect")
    windows = padded.unfold(2, SIDE, 1).unfold(3, SIDE, 1)
    top, left = torch.randint(2 * SHIFT + 1, (2, n), device=device)
    shifted = windows[torch.arange(n, device=device), :, top, left]
    return torch.where(torch.rand(n, 1, 1, 1, device=device) < 0.5, shifted.flip(3), shifted)


def train(split: Split, path: Path, *, logs: Path, epochs: int, width: int, seed: int) -> None:
    """Train a backbone and write its checkpoint to `path`. The metrics in `logs` steer nothing."""
    torch.manual_seed(seed)
    backbone = Backbone(split.classes, width).to(memory_format=torch.channels_last)
    trainer = pl.Trainer(
        max_epochs=epochs,
        accelerator="cuda" if torch.cuda.is_available() else "cpu",
        devices=1,
        precision="bf16-mixed" if _has_fast_bfloat16() else "32-true",
        callbacks=[OpenSetCallback(unknown=_in_order(split.unknown), max_bank=WATCHED_BANK)],
        check_val_every_n_epoch=min(WATCH_EVERY, epochs),
        logger=CSVLogger(logs, name=""),
        log_every_n_steps=1,
        enable_checkpointing=False,
        enable_model_summary=False,
    )
    batches = DataLoader(TensorDataset(*split.train), BATCH_SIZE, shuffle=True)
    trainer.fit(backbone, batches, _in_order(split.calibration))
    trainer.save_checkpoint(path, weights_only=True)


def load(path: Path) -> Backbone:
    """Load the backbone from a checkpoint that `train` wrote."""
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        backbone = Backbone(**checkpoint["hyper_parameters"])
        backbone.load_state_dict(checkpoint["state_dict"])
    except Exception as error:  # torch.load raises many types on a foreign file
        raise ValueError(
            f"cannot load {path} ({type(error).__name__}); give a checkpoint that this "
            "script wrote, or delete the file to train again"
        ) from error
    return backbone.eval()


def _in_order(images: Images) -> DataLoader[tuple[Tensor, ...]]:
    # With a generator of its own, validation leaves the random draws of training alone.
    return DataLoader(TensorDataset(*images), BATCH_SIZE, generator=torch.Generator())


def _has_fast_bfloat16() -> bool:
    if torch.cuda.is_available():
        return torch.cuda.is_bf16_supported(including_emulation=False)
    # Emulated bfloat16 is far slower than float32, and torch has no public test for it.
    return bool(getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)())
