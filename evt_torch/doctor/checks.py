"""Comparing a device's results with the CPU's, and both with float64 brute force."""

import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import torch
from torch import Tensor, nn

from ..backbone.devices import head_device
from ..backbone.precision import rounding
from ..classifier import OpenSetClassifier, attach
from ..data import Prediction, Verdict
from ..heads import EVM, GEVC, GPDC, Fused, Head, load
from ..search import Backend, Request, choose_backend, nearest
from . import made_up

BANK_SIZE = 4096  # with `WIDTH`, just large enough for the screened search of a CPU
WIDTH = 256
N_HELD_OUT = 500
N_QUERIES = 200
NEIGHBOURS = 10

EXACT = 1e-9  # relative, between two results in float64
FLOAT32 = 1e-4  # relative, between results whose inputs were rounded to float32
# A score follows ranks, so rounding moves it far more than it moves a distance.
SCORE_TOLERANCE = 0.02
TF32_SCORE_TOLERANCE = 0.1
FEWEST_SAME_LABELS = 0.95  # as a fraction; a sample at the threshold may fall on either side


class Disagreement(Exception):
    """A result is not what it should be."""


@dataclass(frozen=True)
class Check:
    """Whether one comparison has `passed`. The `detail` says with what, or why it has failed."""

    name: str
    passed: bool
    detail: str

    @classmethod
    def run(cls, name: str, compare: Callable[[], str]) -> "Check":
        """Return the outcome of `compare`. Any error in it is a failure, and stops nothing else."""
        try:
            return cls(name, True, compare())
        except Disagreement as error:
            return cls(name, False, str(error))
        except Exception as error:
            return cls(name, False, first_line(error))

    def __str__(self) -> str:
        return f"{'ok' if self.passed else 'FAILED':6}  {self.name}: {self.detail}"


def run_checks(device: torch.device) -> list[Check]:
    """Check each search, each head and an attached network."""
    of_head = head_device(device)
    comparisons = {
        f"search with backend={backend!r}": partial(_check_search, backend, of_head)
        for backend in usable_backends(of_head)
    }
    for kind in Fused, GEVC, GPDC, EVM:
        comparisons[kind.__name__] = partial(_check_head, kind, of_head)
    comparisons["attached CNN"] = partial(_check_model, device)
    return [Check.run(name, compare) for name, compare in comparisons.items()]


def usable_backends(device: torch.device) -> list[Backend]:
    """Return the backends that run on `device`. On macOS, FAISS would clash with torch."""
    backends: list[Backend] = ["auto", "torch"]
    if sys.platform != "darwin":
        with suppress(ImportError, ValueError):
            choose_backend("faiss", device)
            backends.append("faiss")
    return backends


def fitted_model(device: torch.device) -> OpenSetClassifier:
    """Return the made-up network with a calibrated head."""
    options = {"preprocessing": made_up.PREPROCESSING, "output": "embedding", "device": device}
    model = attach(made_up.network(), Fused(), **options)  # type: ignore[arg-type]
    held_out = made_up.images(N_QUERIES, seed=2)
    return model.fit(made_up.images(N_HELD_OUT, seed=1), calibration=held_out, progress=False)


def require_same_predictions(
    found: Verdict | Prediction, expected: Verdict | Prediction, tolerance: float, source: str
) -> None:
    """Raise an error unless the scores and the labels are those of the `source`."""
    _require_close(found.score, expected.score, tolerance, f"the scores differ from {source}")
    same = float((found.label.cpu() == expected.label.cpu()).double().mean())
    if same < FEWEST_SAME_LABELS:
        raise Disagreement(f"{1 - same:.0%} of the labels differ from {source}")


def score_tolerance(device: torch.device) -> float:
    """Return how far a model's scores may differ. A GPU rounds the factors of its convolutions."""
    return SCORE_TOLERANCE if device.type == "cpu" else TF32_SCORE_TOLERANCE


def first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {error}".strip().splitlines()[0]


def _check_search(backend: Backend, device: torch.device) -> str:
    bank, _ = made_up.embeddings(BANK_SIZE, WIDTH, seed=1)
    queries = _queries()
    request = Request(queries.to(device), bank.to(device), reused=True)
    found = nearest(request, NEIGHBOURS, backend)
    expected = _distances(queries, bank).topk(NEIGHBOURS, largest=False)
    _require_close(found.distance, expected.values, EXACT, "the distances differ from brute force")
    if not found.row.cpu().equal(expected.indices):
        raise Disagreement("the neighbours differ from brute force")
    return "agrees with brute force"


def _check_head(kind: type[Head], device: torch.device) -> str:
    """Fit, calibrate, score, save and load a head of this `kind`."""
    samples, labels = made_up.embeddings(BANK_SIZE, WIDTH, seed=1)
    held_out, _ = made_up.embeddings(N_HELD_OUT, WIDTH, seed=2)
    queries = _queries()

    def fitted(device: torch.device, backend: Backend) -> Head:
        head = kind(normalize="l2", backend=backend).to(device)
        return head.fit(samples, labels, calibration=held_out, progress=False)

    head = fitted(device, "auto")
    found = head(queries)
    _require_nearest(head, queries, samples)
    _require_ranks(found, head(held_out).score)
    expected = fitted(torch.device("cpu"), "torch")(queries)
    require_same_predictions(found, expected, SCORE_TOLERANCE, "the CPU's plain search")

    with TemporaryDirectory() as folder:
        head.save(Path(folder, "head.safetensors"))
        loaded = load(Path(folder, "head.safetensors")).to(device)
    require_same_predictions(loaded(queries), found, SCORE_TOLERANCE, "those before saving")
    return "agrees with brute force and the CPU's plain search, also after saving"


def _check_model(device: torch.device) -> str:
    model = fitted_model(device)
    images, _ = made_up.images(N_QUERIES, seed=3)
    pixels = torch.stack(list(map(made_up.PREPROCESSING, images)))
    expected = made_up.network().double()(pixels.double())
    tolerance = rounding(model.classifier, device, "float32")
    found = model.embed(images, progress=False).embeddings
    _require_close(found, expected, tolerance, "the embeddings differ from the network's own")
    on_cpu = fitted_model(torch.device("cpu"))(pixels)
    require_same_predictions(model(images), on_cpu, score_tolerance(device), "the CPU's")
    return "agrees with the network in float64, and with a model on the CPU"


def _queries() -> Tensor:
    """Return known samples, and as many that lie somewhat further out."""
    queries, _ = made_up.embeddings(N_QUERIES, WIDTH, seed=3)
    queries[::2] += 0.1
    return queries


def _require_nearest(head: Head, queries: Tensor, samples: Tensor) -> None:
    unit_queries, unit_samples = (nn.functional.normalize(x.double()) for x in (queries, samples))
    expected = _distances(unit_queries, unit_samples).amin(dim=1)
    found = head.explain(queries, k=1).distance[:, 0]
    _require_close(found, expected, FLOAT32, "the distances differ from brute force")


def _require_ranks(found: Verdict, held_out_scores: Tensor) -> None:
    """Raise an error unless each p-value is its score's rank, as far as there are ranks."""
    n_at_least = (held_out_scores >= found.score[:, None]).sum(dim=1).cpu()
    expected = (1 + n_at_least.double()) / (1 + len(held_out_scores))
    is_ranked = n_at_least > 0
    p_value = found.p_value.cpu()[is_ranked]
    _require_close(p_value, expected[is_ranked], SCORE_TOLERANCE, "the p-values are not the ranks")


def _distances(queries: Tensor, bank: Tensor) -> Tensor:
    return torch.cdist(queries.double(), bank.double(), compute_mode="donot_use_mm_for_euclid_dist")


def _require_close(found: Tensor, expected: Tensor, tolerance: float, fault: str) -> None:
    """Raise an error that names the `fault` if they differ, relative to the whole of `expected`."""
    found, expected = (x.cpu().double() for x in (found, expected))
    difference = float((found - expected).norm() / expected.norm())
    if not difference <= tolerance:  # or is NaN
        raise Disagreement(f"{fault} by {difference:.1e}, where {tolerance:.0e} is allowed")
