"""What is derived from a fit is computed once, is never stale, and keeps nothing alive."""

import gc
import pickle
import weakref

import torch
from samples import assert_same, blobs

from evt_torch._support import derived


def test_a_result_is_kept_until_one_of_its_tensors_is_written_to():
    calls = []

    @derived
    def scaled_sum(a, b, factor):
        calls.append(factor)
        return factor * (a + b)

    a, b = torch.ones(2), torch.ones(2)
    assert [scaled_sum(a, b, factor)[0] for factor in (1, 3, 1, 3)] == [2, 6, 2, 6]
    assert calls == [1, 3]
    assert scaled_sum(a.add_(1), b, 1)[0] == 3
    assert scaled_sum(a, b.add_(1), 1)[0] == 4
    assert scaled_sum(a, torch.zeros(2), 1)[0] == 2


def test_a_head_follows_buffers_that_are_overwritten_in_place(make_head):
    """DDP's broadcast of buffers writes so."""
    z, labels = blobs()
    head, other = (make_head().fit(x, labels, calibration=0.2) for x in (z, z[:, ::-1] ** 3))
    queries = blobs(20, seed=1)[0]
    head(queries)
    for own, theirs in zip(head.buffers(), other.buffers(), strict=True):
        if own.shape == theirs.shape:
            own.copy_(theirs)
    assert_same(head(queries), pickle.loads(pickle.dumps(head))(queries))


def test_a_call_keeps_no_tensor_of_a_head_alive(make_head):
    head = make_head().fit(*blobs(), calibration=0.2)
    head(blobs(5)[0])
    tensors = [weakref.ref(x) for x in head.buffers()]
    del head
    gc.collect()
    assert [x() for x in tensors] == [None] * len(tensors)
