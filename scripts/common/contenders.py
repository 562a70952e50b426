"""What the benchmark times: our heads, and other exact searches for the same neighbours."""

from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

import evt_torch as evt

GPDC_K = 100
HEADS_BY_K = {1: ("GEVC", "Fused"), GPDC_K + 1: ("GPDC",)}
PANORAMA_LEVELS = 16


class Fitted(NamedTuple):
    """`call` is timed on `prepare(batch)`. `distances` gives that to the k-th neighbour."""

    prepare: Callable[[Tensor], object]
    call: Callable[..., object]
    distances: Callable[[Tensor], Tensor]


class Contender(NamedTuple):
    """A head by its class's name, or one of `_SEARCHES`, for `k` neighbours."""

    kind: str
    k: int = 1
    device: str = "cpu"
    backend: str = "auto"

    def __str__(self) -> str:
        names = {
            "FAISS": "`IndexFlatL2`",
            "Panorama": "FAISS Panorama",
            "torch": "plain torch",
            "pytorch-ood": "pytorch-ood KNN",
        }
        name = names.get(self.kind, f"`{self.kind}`")
        if self.device == "cpu":
            return name
        search = "" if self.kind in _SEARCHES else f", {self.backend}"
        return f"{name} on {self.device}{search}"

    def fit(self, bank: Tensor, labels: Tensor | None, linear: nn.Linear | None) -> Fitted:
        """Build this contender's index or head on `bank`."""
        if self.kind in _SEARCHES:
            return _SEARCHES[self.kind](bank.to(self.device), self.k)
        first: Any = {"Fused": (linear,), "GPDC": (self.k - 1,)}.get(self.kind, ())
        head = getattr(evt, self.kind)(*first, normalize="l2", backend=self.backend)
        fitted = head.to(self.device).fit(bank, labels, progress=False).fitted

        def distances(batch: Tensor) -> Tensor:
            points = fitted.normalizer(batch.to(self.device))
            return fitted.whole_bank(head.backend).nearest(points, self.k).distance[:, -1].cpu()

        return Fitted(lambda batch: batch.to(self.device), head, distances)


def contenders() -> list[Contender]:
    """Return all contenders. Each group of one k starts with FAISS, its yardstick."""
    found = []
    for k, heads in HEADS_BY_K.items():
        found += [Contender(kind, k) for kind in (*_SEARCHES, *heads)]
    return found + (cuda_contenders() if torch.cuda.is_available() else [])


def cuda_contenders() -> list[Contender]:
    """Return the contenders on a GPU. Each group of one k starts with plain torch."""
    has_faiss = find_spec("faiss") is not None and import_module("faiss").get_num_gpus() > 0
    backends = ("torch", "faiss") if has_faiss else ("torch",)
    found = []
    for k, heads in HEADS_BY_K.items():
        found.append(Contender("torch", k, "cuda"))
        found += [Contender(kind, k, "cuda", backend) for backend in backends for kind in heads]
    return found


def _faiss(bank: Tensor, k: int) -> Fitted:
    return _filled(import_module("faiss").IndexFlatL2(bank.shape[1]), bank, k)


def _panorama(bank: Tensor, k: int) -> Fitted:
    """Build FAISS's exact index that prunes, on principal components."""
    faiss = import_module("faiss")
    width = bank.shape[1]
    pruning = faiss.IndexFlatL2Panorama(width, PANORAMA_LEVELS)
    return _filled(faiss.IndexPreTransform(faiss.PCAMatrix(width, width), pruning), bank, k)


def _filled(index: Any, bank: Tensor, k: int) -> Fitted:
    rows = F.normalize(bank).numpy()
    index.train(rows)
    index.add(rows)

    def distances(batch: Tensor) -> Tensor:
        return torch.from_numpy(index.search(F.normalize(batch).numpy(), k)[0][:, -1]).sqrt()

    return Fitted(lambda batch: F.normalize(batch).numpy(), lambda x: index.search(x, k), distances)


def _torch(bank: Tensor, k: int) -> Fitted:
    """Build the plain search by one matrix product and `topk`."""
    unit = F.normalize(bank)

    def search(batch: Tensor) -> Tensor:
        return torch.cat([(part @ unit.T).topk(k).values[:, -1] for part in batch.split(512)])

    def prepare(batch: Tensor) -> Tensor:
        return F.normalize(batch).to(unit.device)

    return Fitted(prepare, search, lambda batch: (2 - 2 * search(prepare(batch))).sqrt().cpu())


def _pytorch_ood(bank: Tensor, k: int) -> Fitted:
    detector = import_module("pytorch_ood.detector").KNN(None, k)
    detector.fit_features(bank, torch.zeros(len(bank), dtype=torch.int64))
    return Fitted(lambda batch: batch, detector.predict_features, detector.predict_features)


_SEARCHES = {"FAISS": _faiss, "Panorama": _panorama, "torch": _torch, "pytorch-ood": _pytorch_ood}
