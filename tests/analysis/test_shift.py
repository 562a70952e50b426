"""Known classes that have moved together are a shift, and a new class is not."""

import numpy as np
import pytest
import torch
from warned import warns

import evt_torch as evt

RNG = np.random.default_rng(0)
CENTRES = torch.tensor(0.8 * RNG.normal(size=(9, 48)))
SHIFT = torch.tensor(1.5 * RNG.normal(size=48))
NEW = 8


def samples(n, classes=range(NEW)):
    labels = torch.tensor(classes).repeat(n // len(classes))
    return CENTRES[labels] + torch.randn(len(labels), 48), labels


@pytest.fixture(params=[evt.Fused, evt.GEVC])
def head(request):
    return request.param().fit(*samples(400)).calibrate(*samples(400))


@pytest.mark.parametrize("n_unchanged", [0, 400])
def test_a_shift_is_no_candidate_and_hides_none(head, n_unchanged, caplog):
    moved, new = samples(160)[0] + SHIFT, samples(40, [NEW])[0]
    traffic = torch.cat([moved, new, samples(n_unchanged)[0]])
    found = head.find_candidates(traffic)
    assert len(set(found.shift.rows) & set(range(160))) >= 150
    assert [set(group.rows) <= set(range(160, 200)) for group in found.groups] == [True]
    assert "shifted together" in str(found)
    assert "<h2>shift</h2>" in found.to_html()
    assert "head.teach(embeddings, labels)" in found.to_html()
    assert head.discover(traffic).unique().tolist() == [-1, 0]
    assert "shifted together" in caplog.text


@pytest.mark.parametrize("n_known", [0, 400])
def test_a_large_new_class_is_no_shift(head, n_known):
    found = head.find_candidates(torch.cat([samples(300, [NEW])[0], samples(n_known)[0]]))
    assert (found.shift, len(found.groups)) == (None, 1)


def test_teach_warns_of_a_shift_alone(head):
    head.teach(samples(80, [NEW])[0], ["comet"] * 80)
    with warns("taught_shift", name="blurred"):
        head.teach(samples(80)[0] + SHIFT, ["blurred"] * 80)
