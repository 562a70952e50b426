"""The table of the image scripts: each head beside max softmax, on one set of embeddings."""

import argparse
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import evt_torch as evt
from evt_torch.data.distributed import all_gather, all_gather_rows, rank_and_size
from evt_torch.stats import conformal_p_value, count_at_least

from . import stored
from .stored import Stored
from .table import auroc, markdown, share, softmax_score

HEADS = ("Fused", "GEVC", "GPDC", "EVM")
EVM_UP_TO = 50_000  # rows; its fit is quadratic


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags that the comparisons from images share."""

    def alpha(text: str) -> float:
        return evt.GEVC(alpha=float(text)).alpha  # which checks it

    add = parser.add_argument
    add("--alpha", type=alpha, default=0.05, help="the false-rejection rate to aim for")
    add("--heads", nargs="+", choices=HEADS, help=f"default: all, EVM up to {EVM_UP_TO:,} images")
    add("--bank-dtype", choices=("float32", "float16", "bfloat16"), default="float32")
    add("--export", type=Path, metavar="FOLDER", help="also write the embeddings, for peers.py")


def make_head(name: str, data: Stored, **options: Any) -> evt.Head:
    if name == "Fused":
        return evt.Fused(data.linear, **options)
    head = getattr(evt, name)(**options)
    if name == "EVM":  # only matters for very little data
        sizes = data.labels[data.labels >= 0].bincount()
        head.k = min(head.k, int(sizes.sum() - sizes.max()))
    return head


def report(data: Stored, arguments: argparse.Namespace) -> None:
    """Print the table of the baseline and all heads.

    Under torchrun, `data.train` is this rank's shard, and the other sets are whole.
    """
    if arguments.export:
        stored.write(data, arguments.export)
    size = sum(all_gather(int((data.labels >= 0).sum())))
    sharded = rank_and_size()[1] > 1
    unknown = torch.cat(list(data.unknown.values()))
    can_scan = size <= EVM_UP_TO and not sharded
    names = arguments.heads or [name for name in HEADS if name != "EVM" or can_scan]
    options = {"alpha": arguments.alpha, "bank_dtype": arguments.bank_dtype, "sharded": sharded}
    rows = [_softmax_row(data, unknown, arguments.alpha)]
    rows += [_head_row(make_head(name, data, **options), data, unknown) for name in names]
    correct = data.linear(data.known).argmax(dim=1).cpu() == data.known_labels
    print(
        f"Images: {size:,} train, {len(data.calibration):,} calibration, "
        f"{len(data.known):,} known, {len(unknown):,} unknown"
    )
    print(f"Closed-set accuracy on {data.linear.out_features} classes: {share(correct)}")
    print(f"Rates at alpha = {arguments.alpha:g}\n")
    print(markdown(rows))


def _softmax_row(data: Stored, unknown: Tensor, alpha: float) -> dict[str, str]:
    """Return the baseline's row, with a conformal threshold from the same calibration images."""
    parts = data.calibration, data.known, unknown
    held_out, *scores = (softmax_score(data.linear(rows)) for rows in parts)
    reference = count_at_least(held_out)
    rejected = [conformal_p_value(score, *reference) <= alpha for score in scores]
    return _row("max softmax", scores, rejected, None)


def _head_row(head: evt.Head, data: Stored, unknown: Tensor) -> dict[str, str]:
    """Fit and calibrate `head` on the embeddings that all heads share, and return its row."""
    head.to(data.known.device).fit(data.train, data.labels)
    scores = [all_gather_rows(head(_share(rows)).score)[0] for rows in (data.known, unknown)]
    before = head.p_value(scores[0]) <= head.alpha
    head.calibrate(_share(data.calibration))
    rejected = [head.p_value(score) <= head.alpha for score in scores]
    return _row(type(head).__name__, scores, rejected, before)


def _share(rows: Tensor) -> Tensor:
    rank, ranks = rank_and_size()
    return rows.tensor_split(ranks)[rank]


def _row(
    name: str, scores: list[Tensor], rejected: list[Tensor], uncalibrated: Tensor | None
) -> dict[str, str]:
    """Return a row from the scores and verdicts of the known and then the unknown images."""
    return {
        "method": name,
        "AUROC": f"{auroc(*scores):.1f}",
        "false-rejection rate": share(rejected[0]),
        "detection rate": share(rejected[1]),
        "before calibrate": "" if uncalibrated is None else share(uncalibrated),
    }
