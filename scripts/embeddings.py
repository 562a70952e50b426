"""Accuracy and speed of the heads on stored CIFAR-100 embeddings.

The folder holds cifar100_train.npz (embeddings, labels) and cifar100_eval.npz (calibration, known,
any number of unknown_*, and the final layer's weight and bias). Needs FAISS, whose bare search is
the yardstick for speed.
"""

import argparse
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from table import auroc, markdown, share, softmax_score
from torch import Tensor

import evt_torch as evt

ROUNDS = 7
SMALL_CALIBRATION = 200

Arrays = dict[str, np.ndarray]


def aurocs(known: Tensor, score: Callable[[np.ndarray], Tensor], held: Arrays) -> dict[str, str]:
    areas = {
        key.removeprefix("unknown_"): auroc(known, score(rows))
        for key, rows in held.items()
        if key.startswith("unknown_")
    }
    areas["mean"] = statistics.mean(areas.values())
    return {key: f"{area:.1f}" for key, area in areas.items()}


def accuracy(name: str, head: evt.Head, held: Arrays) -> dict[str, str]:
    before = head(held["known"]).unknown
    after = head.calibrate(held["calibration"])(held["known"])
    rates = {"false rejections": share(after.unknown), "before calibrate": share(before)}
    return {"method": name} | aurocs(after.score, lambda rows: head(rows).score, held) | rates


def baseline(held: Arrays) -> dict[str, str]:
    def score(rows: np.ndarray) -> Tensor:
        return softmax_score(torch.tensor(rows.astype(float) @ held["weight"].T + held["bias"]))

    return {"method": "max softmax"} | aurocs(score(held["known"]), score, held)


def small_alphas(name: str, head: evt.Head, held: Arrays) -> dict[str, str]:
    """The rate on `known`, averaged over small calibration sets, so that the tail is in use."""
    sets = torch.tensor(held["calibration"]).split(SMALL_CALIBRATION)
    p_values = torch.cat([head.calibrate(rows)(held["known"]).p_value for rows in sets])
    rates = {f"α = {a:.2%}": f"{(p_values <= a).float().mean():.3%}" for a in (1e-2, 1e-3, 1e-4)}
    return {"head": name} | rates


def speed(name: str, head: evt.Head, k: int, train: Arrays, held: Arrays) -> dict[str, str]:
    """The whole `head(z)` call against FAISS's search alone, taking turns."""
    import faiss  # after torch, whose OpenMP runtime has to load first

    bank, queries = (x.astype(np.float32) for x in (train["embeddings"], held["known"]))
    unit_queries = queries.copy()
    faiss.normalize_L2(bank)
    faiss.normalize_L2(unit_queries)
    index = faiss.IndexFlatL2(bank.shape[1])
    index.add(bank)
    rounds = [
        (seconds(lambda: head(queries)), seconds(lambda: index.search(unit_queries, k)))
        for _ in range(ROUNDS)
    ]
    ours, theirs = map(min, zip(*rounds, strict=True))  # other load only ever adds time
    times = {"head(z)": f"{ours:.2f} s", "IndexFlatL2": f"{theirs:.2f} s"}
    return {"head": name, "backend": head.backend} | times | {"ratio": f"{ours / theirs:.2f}"}


def seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    try:
        train, held = (dict(np.load(folder / f"cifar100_{part}.npz")) for part in ("train", "eval"))
    except OSError as error:
        sys.exit(f"embeddings.py: {error}; see --help for the files")

    heads = {
        "GEVC()": evt.GEVC(),
        "GPDC()": evt.GPDC(),
        "EVM()": evt.EVM(),
        "GEVC(per_class=True)": evt.GEVC(per_class=True),
        "GPDC(per_class=True)": evt.GPDC(per_class=True),
    }
    for head in heads.values():
        head.fit(train["embeddings"], train["labels"])
    rows = [accuracy(name, head, held) for name, head in heads.items()]
    print(markdown([*rows, baseline(held)]), end="\n\n")
    print(markdown([small_alphas(n, heads[n], held) for n in ("GEVC()", "GPDC()")]), end="\n\n")

    rows = []
    gpdc_neighbours = heads["GPDC()"]._require_fitted().depth + 1
    for name, k in ("GEVC()", 1), ("GPDC()", gpdc_neighbours):
        for backend in ("faiss", "torch"):
            heads[name].backend = backend
            rows.append(speed(name, heads[name], k, train, held))
    print(markdown(rows))


if __name__ == "__main__":
    main()
