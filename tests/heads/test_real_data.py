"""The authors' R output, and embeddings of a real network."""

import brute_force
import numpy as np
import pytest
import scipy.stats
import torch
from scipy.spatial.distance import cdist
from sklearn.metrics import roc_auc_score

import evt_torch as evt
from scripts.common import stored


def test_gpdc_leave_one_out_matches_evtclass(data_folder, letters, backend):
    path = data_folder / "reference/gpdc_letter_jackknife.csv"
    expected = np.loadtxt(path, delimiter=",", skiprows=1).T
    found = evt.GPDC(k=22, normalize="none", backend=backend).fit(*letters).statistics()
    np.testing.assert_allclose(torch.stack(found), expected, rtol=0, atol=1e-4)


def test_gevc_weibull_matches_evtclass_and_scipy(letters, backend):
    test = evt.GEVC(normalize="none", backend=backend).fit(*letters).fitted.detectors[0].scorer
    nearest = brute_force.others(letters[0]).min(1)
    shape, _, scale = scipy.stats.weibull_min.fit(nearest[nearest > 0], floc=0)
    fitted = [test.shape.item(), test.scale.item()]
    assert fitted == pytest.approx([shape, scale], rel=1e-4)
    assert fitted == pytest.approx([3.244, 2.2715], rel=3e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "least_auroc"), [("GEVC", 0.80), ("GPDC", 0.79), ("Fused", 0.815)]
)
def test_cifar100_embeddings(data_folder, kind, least_auroc):
    train = dict(np.load(data_folder / "embeddings/cifar100_train.npz"))
    held = dict(np.load(data_folder / "embeddings/cifar100_eval.npz"))
    linear = stored.make_linear(torch.tensor(held["weight"]), torch.tensor(held["bias"]))
    head = evt.Fused(linear) if kind == "Fused" else getattr(evt, kind)()
    head.max_leave_one_out = 4096
    head.fit(**train).calibrate(held["calibration"])
    known = head(held["known"])
    assert 0.04 <= known.unknown.float().mean() <= 0.06

    aurocs = []
    for name in "cifar100", "cifar10", "fashion":
        scores = torch.cat([known.score, head(held[f"unknown_{name}"]).score])
        aurocs.append(roc_auc_score(np.arange(len(scores)) >= len(known.score), scores))
    assert np.mean(aurocs) >= least_auroc

    some = held["known"][:40].astype(float)
    bank, some = brute_force.normalize("l2", train["embeddings"].astype(float), some)
    nearest = train["labels"][cdist(some, bank).argmin(1)]
    np.testing.assert_array_equal(known.label[:40], np.where(known.unknown[:40], -1, nearest))
