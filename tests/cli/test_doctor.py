"""`evt-torch doctor` passes on a sound installation, and notices each kind of fault."""

import json
from functools import partial

import pytest
import torch

from evt_torch.backbone import reading
from evt_torch.doctor import checks, examine, timings
from evt_torch.search import backends, exact
from evt_torch.stats import EmpiricalDistribution
from scripts.common.simulated_gpu import DEVICE, SimulatedMachine

pytestmark = pytest.mark.slow

COMPILE = torch.compile


def no_compiler(*_, **__):
    raise RuntimeError("no C++ compiler")


@pytest.fixture(autouse=True)
def _small_and_with_no_compiler(monkeypatch):
    for name, size in {"BANK_SIZE": 400, "WIDTH": 40, "N_HELD_OUT": 200, "N_QUERIES": 80}.items():
        monkeypatch.setattr(checks, name, size)
    monkeypatch.setattr(timings, "BANK_SIZES", {"cpu": 300})
    monkeypatch.setattr(timings, "ROUNDS", 1)
    monkeypatch.setattr(torch, "compile", no_compiler)


@pytest.mark.skipif(torch.__version__ < "2.7", reason="needs torch 2.7")
def test_a_sound_installation_passes(cli, monkeypatch):
    monkeypatch.setattr(torch, "compile", partial(COMPILE, backend="eager"))
    found = json.loads(cli("doctor --device cpu --json").out)
    assert found["passed"]
    assert torch.__version__.startswith(found["versions"]["torch"])
    names = [check["name"] for check in found["checks"]]
    assert names[-6:] == ["Fused", "GEVC", "GPDC", "EVM", "attached CNN", "compiled model"]
    assert list(found["timings"][1]["milliseconds"]) == ["eager", "compiled"]


def test_a_wrong_search_fails_the_command_and_a_missing_compiler_does_not(cli, monkeypatch):
    assert "compiling fails: RuntimeError: no C++ compiler" in cli("doctor --device cpu").out
    distances = exact.distances
    monkeypatch.setattr(exact, "distances", lambda *x: 1.001 * distances(*x))
    output = cli("doctor --device cpu", status=1)
    assert "FAILED  GEVC: the distances differ from brute force by 1.0e-03" in output.out
    assert "these checks have failed: search with backend='auto'" in output.err


def test_wrong_p_values_are_noticed(monkeypatch):
    p_value = EmpiricalDistribution.p_value
    monkeypatch.setattr(EmpiricalDistribution, "p_value", lambda *x: 0.9 * p_value(*x))
    assert examine("cpu").failed == ["Fused", "GEVC", "GPDC", "EVM"]


def test_a_fault_that_only_a_gpu_has_is_noticed(monkeypatch):
    monkeypatch.setattr(backends, "_faiss_backend", lambda: None)
    normalized = reading.normalized
    with SimulatedMachine():
        assert [str(x) for x in checks.run_checks(DEVICE) if not x.passed] == []
        monkeypatch.setattr(reading, "normalized", lambda *x: normalized(*x).flip(1))
        assert [x.name for x in checks.run_checks(DEVICE) if not x.passed] == ["attached CNN"]


@pytest.mark.parametrize(
    ("torchs", "advice"), [(0.9, "Keep the default"), (0.5, "Use backend='torch', which is 2.0")]
)
def test_only_a_clear_lead_changes_the_advice(torchs, advice):
    times = {
        "auto": {1: 1, 256: 10},
        "torch": {1: torchs, 256: 10 * torchs},
        "faiss": {1: 1, 256: 10},
    }
    assert timings._advice_on_search(times).startswith(advice)


@pytest.mark.gpu
def test_a_real_gpu_passes(cli, monkeypatch):
    monkeypatch.setattr(torch, "compile", COMPILE)
    assert "ok      compiled model" in cli("doctor --device cuda").out
