"""Banks that are large: loaders, mapped files, half precision and sampled statistics."""

import tracemalloc

import numpy as np
import pytest
import torch
from samples import assert_same, blobs, pictures, queries, small_cnn
from torch.utils.data import DataLoader, TensorDataset

import evt_torch as evt
from evt_torch.data import streams

Z, LABELS = blobs()
PAIRS = TensorDataset(torch.tensor(Z), torch.tensor(LABELS))

FORMS = {
    "loader": lambda: (DataLoader(PAIRS, 64),),
    "bare loader": lambda: (DataLoader(PAIRS.tensors[0], 64), LABELS),
    "arrays": lambda: (zip(np.split(Z, [0, 7, 200]), np.split(LABELS, [0, 7, 200]), strict=True),),
    "dicts": lambda: (({"embeddings": z, "labels": y} for z, y in DataLoader(PAIRS, 64)),),
}


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(streams, "MAX_BYTES_IN_MEMORY", 1000)
    monkeypatch.setattr(streams, "BLOCK_VALUES", 200)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("spooled", [False, True])
def test_a_loader_fits_like_an_array(form, spooled, request):
    def learn(head, data):
        return head.fit(*blobs(seed=3)).calibrate(*data()).partial_fit(Z[:9] + 1, LABELS[:9])

    expected = evt.GPDC().fit(Z, LABELS).partial_fit(Z, LABELS)(queries())
    calibrated = learn(evt.GPDC(), lambda: (Z, LABELS))(queries())
    if spooled:
        request.getfixturevalue("small_blocks")
    assert_same(evt.GPDC().fit(*FORMS[form]()).partial_fit(*FORMS[form]())(queries()), expected)
    assert_same(learn(evt.GPDC(), FORMS[form])(queries()), calibrated)


def test_an_attached_classifier_spools_too(request):
    cnn, (images, labels) = small_cnn(), pictures(90)
    expected = evt.attach(cnn).fit((images, labels))(images + 1)
    request.getfixturevalue("small_blocks")
    assert_same(evt.attach(cnn).fit((images, labels))(images + 1), expected)


@pytest.mark.usefixtures("small_blocks")
def test_faults_in_a_loader_are_named():
    spoilt = Z.copy()
    spoilt[[70, 299]] = np.nan
    for message, arguments in {
        "NaN.* in rows 70, 299;": (iter(np.split(spoilt, 5)),),
        "batch 2 has 5 dimensions": (iter([Z, Z[:, :5]]),),
        "the data is empty": (iter([]),),
        "have labels already": (DataLoader(PAIRS, 64), LABELS),
        "name the one with the samples 'embeddings'": (iter([{"x": Z}]),),
    }.items():
        with pytest.raises(ValueError, match=message):
            evt.GEVC().fit(*arguments)


@pytest.mark.parametrize("mode", ["r", "c"])
def test_a_mapped_file_is_never_copied_whole(tmp_path, mode, monkeypatch):
    z = np.random.default_rng(0).normal(size=(20_000, 200)).astype(np.float32)
    np.save(tmp_path / "z.npy", z)
    mapped = np.load(tmp_path / "z.npy", mmap_mode=mode)
    if mode == "c":
        z[:9000] = mapped[:9000] = 2 * z[:9000]
    monkeypatch.setattr(streams, "BLOCK_VALUES", 2**16)
    tracemalloc.start()
    head = evt.GEVC(max_bank=500, normalize="none").fit(mapped)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < z.nbytes / 4
    expected = evt.GEVC(max_bank=500, normalize="none").fit(torch.tensor(z))
    assert_same(head(z[:50]), expected(z[:50]))


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float16, 0.02), (torch.bfloat16, 0.15)])
def test_a_half_precision_bank(make_head, backend, dtype, tolerance):
    full, half = (
        make_head(bank_dtype=x, backend=backend).fit(Z + 100, LABELS).partial_fit(Z[:9], LABELS[:9])
        for x in (torch.float32, dtype)
    )
    assert half.float().fitted.bank.rows.dtype == dtype
    gaps = half(queries() + 100).p_value - full(queries() + 100).p_value
    assert 0 < gaps.abs().mean() < tolerance


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_float16_refuses_what_it_cannot_hold(scale):
    with pytest.raises(ValueError, match="wider bank_dtype"):
        evt.GEVC(normalize="none", bank_dtype="float16").fit(scale * Z)
    assert evt.GEVC(bank_dtype="float16").fit(scale * Z).is_fitted


@pytest.mark.slow
@pytest.mark.parametrize("kind", [evt.GEVC, evt.GPDC])
def test_sampled_statistics_give_the_rate_of_all_rows(kind, monkeypatch):
    z, new = blobs(6000)[0], blobs(6000, seed=1)[0]
    every = kind().fit(z)(new).unknown
    monkeypatch.setattr(kind, "max_leave_one_out", 2000)
    head = kind().fit(z)
    assert len(head.fitted.detectors[0].sample_rows) == 2000
    assert (head(new).unknown != every).float().mean() < 0.015
