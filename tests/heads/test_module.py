"""A head behaves as an nn.Module."""

import copy
import io
import pickle

import pytest
import torch
from samples import assert_same, blobs, queries
from torch import nn

import evt_torch as evt
from evt_torch.saving.state_dicts import write_header


@pytest.fixture(params=[False, True], ids=["pooled", "per_class"])
def head(make_head, request):
    head = make_head(alpha=0.2, normalize="l2", per_class=request.param)
    return head.fit(*blobs()).calibrate(blobs(seed=2)[0])


def through_a_file(state):
    file = io.BytesIO()
    torch.save(state, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def test_copies(head):
    for twin in copy.deepcopy(head), pickle.loads(pickle.dumps(head)):
        assert_same(twin(queries()), head(queries()))


def test_a_state_dict_loads_into_a_fresh_head(head):
    fresh, state = type(head)(backend="torch"), through_a_file(head.state_dict())
    fresh.load_state_dict(state)
    for tensor in state.values():
        tensor.zero_()
    assert_same(fresh(queries()), head(queries()))
    assert repr(fresh) == repr(head).replace("backend='auto'", "backend='torch'")


def test_a_state_dict_replaces_any_earlier_state(head, make_head):
    plain = make_head().fit(*blobs(200, columns=5))
    head.load_state_dict(plain.state_dict())
    assert_same(head(queries(columns=5)), plain(queries(columns=5)))
    head.load_state_dict(type(head)().state_dict())
    assert not head.is_fitted


def test_a_state_dict_loads_through_a_parent(head):
    parent = nn.ModuleDict({"head": type(head)()})
    parent.load_state_dict(nn.ModuleDict({"head": head}).state_dict())
    assert_same(parent["head"](queries()), head(queries()))


DAMAGE = {
    "missing but was saved": lambda s: {k: v for k, v in s.items() if k != "fitted.bank.rows"},
    "float16.* but was saved": lambda s: s | {"fitted.bank.rows": s["fitted.bank.rows"].half()},
    "no '_extra_state'": lambda s: {k: v for k, v in s.items() if k != "_extra_state"},
    "damaged": lambda s: s | {"_extra_state": s["_extra_state"][:-5]},
    "upgrade evt_torch": lambda s: s | {"_extra_state": write_header(format=99, kind="GEVC")},
    "is from GPDC but this is GEVC": lambda s: evt.GPDC().fit(*blobs()).state_dict(),
    "Unexpected key": lambda s: s | {"stray": torch.zeros(1)},
    "Missing key": lambda s: {},
}


@pytest.mark.parametrize("message", DAMAGE)
def test_a_failed_load_changes_nothing(message):
    head = evt.GEVC().fit(*blobs())
    before, other = head(queries()), evt.GEVC(alpha=0.5).fit(*blobs(seed=3))
    with pytest.raises(RuntimeError, match=message):
        head.load_state_dict(DAMAGE[message](other.state_dict()))
    assert_same(head(queries()), before)


@pytest.mark.slow
@pytest.mark.parametrize(
    "cast", [nn.Module.half, nn.Module.double, lambda m: m.to("cpu", torch.bfloat16)]
)
def test_casting_a_parent_does_no_damage(head, cast):
    before = head(queries()), head.state_dict()
    cast(nn.Sequential(head))
    assert_same((head(queries()), head.state_dict()), before)


def test_state_made_under_inference_mode_is_ordinary(make_head):
    head, loaded = make_head(), make_head()
    with torch.inference_mode():
        z, labels = map(torch.tensor, blobs())
        head.fit(z, labels).calibrate(z + 0.5)
        loaded.load_state_dict(head.state_dict())
    assert not any(buffer.is_inference() for buffer in head.buffers())
    loaded.load_state_dict(head.state_dict())
    assert_same(loaded(queries()), head(queries()))
