"""`calibrate` gives conformal p-values, and says when it has too few samples."""

import numpy as np
import pytest
import torch
from samples import assert_same, assert_well_formed, blobs, queries
from warned import warns

import evt_torch as evt


@pytest.mark.parametrize("per_class", [False, True])
def test_p_values_are_split_conformal(make_head, per_class):
    head = make_head(per_class=per_class).fit(*blobs())
    held_out, new = blobs(199, seed=2)[0], np.vstack([queries(), blobs(199, seed=2)[0][:20]])
    reference, before = head(held_out).score, head(new).score
    verdict = head.calibrate(held_out)(new)
    assert_well_formed(verdict, 140)
    assert_same(verdict.score, before)
    expected = (1 + (reference >= before[:, None]).sum(dim=1)) / 200
    inside = before <= reference.max()
    torch.testing.assert_close(verdict.p_value[inside], expected[inside])
    assert (verdict.p_value[~inside] <= 1 / 200).all()


@pytest.mark.slow
def test_the_guarantee_holds_where_the_papers_rule_fails():
    """The bank is tighter than new data, as a network's training embeddings are."""
    head = evt.GEVC(alpha=0.1).fit(0.7 * torch.randn(300, 8))
    assert head(torch.randn(1000, 8)).unknown.float().mean() > 0.3
    trials = [head.calibrate(torch.randn(19, 8))(torch.randn(100, 8)).unknown for _ in range(300)]
    assert torch.cat(trials).float().mean() == pytest.approx(0.1, abs=0.012)


def test_the_tail_serves_an_alpha_below_one_over_n(make_head):
    head = make_head().fit(*blobs()).calibrate(blobs(200, seed=2)[0])
    with warns("few_calibration_rows", n=200, needed=9999):
        head.alpha = 1e-4
    assert head(blobs(10000, seed=3)[0]).unknown.sum() <= 5
    assert head(queries() + 100).unknown.all()


def test_unknown_samples_do_not_calibrate():
    z, labels = blobs(seed=2)
    head = evt.GEVC().fit(*blobs())
    expected = head.calibrate(z)(queries())
    head.calibrate(np.vstack([z, queries()]), np.concatenate([labels, np.full(120, -1)]))
    assert_same(head(queries()), expected)


def test_a_new_fit_drops_the_calibration():
    head = evt.GEVC().fit(*blobs()).calibrate(blobs(seed=2)[0])
    assert head.is_calibrated
    assert_same(head.fit(*blobs(seed=3))(queries()), evt.GEVC().fit(*blobs(seed=3))(queries()))
    assert not head.is_calibrated


def test_too_few_rows_for_alpha_warn_at_the_callers_line():
    with warns("few_calibration_rows", needed=19) as caught:
        evt.GEVC().fit(*blobs()).calibrate(queries(18))
    assert caught[0].filename == __file__


def test_calibrating_on_the_bank_is_noticed():
    z, _ = blobs()
    with pytest.raises(ValueError, match="300 from the bank"):
        evt.GEVC().fit(z).calibrate(z)
    with warns("leak", n=300, copies=300):
        evt.GPDC().fit(z).calibrate(z)
