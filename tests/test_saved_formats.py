"""State dicts written by a release stay readable. The files in `saved/` are never regenerated."""

from pathlib import Path

import pytest
import torch
from samples import HEADS, small_cnn

import evt_torch as evt


@pytest.fixture
def saved():
    return torch.load(Path(__file__).parent / "saved" / "format_1.pt", weights_only=True)


@pytest.mark.parametrize("name", HEADS)
def test_heads(saved, name):
    head = getattr(evt, name)()
    head.load_state_dict(saved[name]["state"])
    torch.testing.assert_close(head(saved["queries"])._asdict(), saved[name]["verdict"])


def test_an_attached_classifier(saved):
    model, case = evt.attach(small_cnn()), saved["attached"]
    model.load_state_dict(case["state"])
    found = model(case["images"])._asdict()
    torch.testing.assert_close(found, case["prediction"], rtol=1e-3, atol=1e-4)
