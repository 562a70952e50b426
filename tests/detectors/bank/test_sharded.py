"""A bank that is split among ranks gives the answers of a whole one."""

import pytest
import sharded_program
import torch
from samples import blobs, on_ranks

import evt_torch as evt


@pytest.mark.slow
@pytest.mark.parametrize("library", ["gloo", pytest.param("nccl", marks=pytest.mark.gpu)])
def test_two_processes_with_uneven_shards_equal_one(tmp_path, library, monkeypatch):
    if library == "nccl" and torch.cuda.device_count() < 2:
        pytest.skip("needs two GPUs")
    monkeypatch.chdir(tmp_path)
    assert [x.count("passed") for x in on_ranks(sharded_program.main, library)] == [3, 3]


@pytest.mark.gpu
@pytest.mark.parametrize("library", ["nccl", None])
def test_one_process_sends_through_its_gpu(library):
    assert on_ranks(sharded_program.alone, library, ranks=1) == ["passed\n"]


def test_sharding_needs_a_process_group():
    with pytest.raises(RuntimeError, match="torchrun"):
        evt.GEVC(sharded=True).fit(*blobs())
