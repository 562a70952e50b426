"""Several processes share a pass, and give the result of one."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import photos
import pytest
import ranks_program
import torch
import torch.distributed as dist
from samples import on_ranks, pictures, small_cnn, torchrun
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset
from warned import warns

import evt_torch as evt
from evt_torch.data.sharing import meet


@pytest.mark.slow
@pytest.mark.parametrize(
    ("library", "ranks"),
    [
        ("gloo", 3),
        pytest.param("gloo", 2, marks=pytest.mark.gpu),  # these may share one GPU
        pytest.param("nccl", 2, marks=pytest.mark.gpu),
    ],
)
def test_python_and_the_commands_on_several_ranks(
    library, ranks, photo_folder, tmp_path, monkeypatch
):
    if library == "nccl" and torch.cuda.device_count() < ranks:
        pytest.skip("needs two GPUs")
    shutil.copytree(photo_folder, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    Path("test/moss/13.png").write_text("damaged")
    printed = on_ranks(ranks_program.main, library, ranks=ranks)
    assert [x.count("passed") for x in printed] == [8] * ranks


@pytest.mark.slow
def test_torchrun_itself_prints_each_row_once(cli, photo_folder):
    model = f"--model {photos.__file__}:in_order"
    cli(f"fit {photo_folder}/train -o head {model} {photos.SIZE_FLAGS}")
    line = f"score head {photo_folder}/test {model}"
    assert torchrun("-m", "evt_torch", *line.split()) == cli(line).out


def test_all_that_come_to_a_meeting_get_the_same_outcome():
    store = dist.HashStore()
    with ThreadPoolExecutor(3) as pool:
        for coming, seconds in [(3, 30), (2, 0.05), (1, 0), (3, 30)] * 5:
            outcomes = {
                x.result() for x in [pool.submit(meet, store, 3, seconds) for _ in range(coming)]
            }
            assert len(outcomes) == 1
            assert (outcomes.pop() is not None) == (coming == 3)


def test_a_share_whose_rest_cannot_be_fetched_gives_a_warning():
    data = TensorDataset(*pictures())
    loader = DataLoader(data, 8, sampler=DistributedSampler(data, num_replicas=2, rank=1))
    with warns("one_share"):
        model = evt.attach(small_cnn()).fit(loader)
    assert len(model.predict(loader)) == 24


def test_a_launched_program_with_no_process_group_is_told(photo_folder, monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "2")
    model = evt.attach(small_cnn(), preprocessing=evt.Preprocessing(8, 8))
    with warns("no_process_group"):
        model.embed(photo_folder / "train")
