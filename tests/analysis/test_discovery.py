"""`discover` finds new classes in traffic, and nothing else."""

import numpy as np
import pytest
import torch
from samples import assert_same
from scipy import stats
from torch import nn

import evt_torch as evt
from evt_torch import metrics

KNOWN = 6


class World:
    """Gaussian classes of different widths. Those from `KNOWN` on are new."""

    def __init__(self, seed, columns=40, distance=0.9):
        self.rng = np.random.default_rng(seed)
        self.centres = distance * self.rng.normal(size=(KNOWN + 3, columns))
        self.widths = np.r_[1.25, self.rng.uniform(0.8, 1.1, KNOWN + 2)]

    def rows(self, labels):
        noise = self.rng.normal(size=(len(labels), self.centres.shape[1]))
        return self.centres[labels] + self.widths[labels, None] * noise

    def known(self, n):
        labels = self.rng.integers(KNOWN, size=n)
        return self.rows(labels), labels

    def head(self, kind=evt.Fused):
        return kind().fit(*self.known(600)).calibrate(*self.known(300))

    def traffic(self, *sizes, known=500):
        new = np.repeat(KNOWN + np.arange(len(sizes)), sizes)
        labels = self.rng.permutation(np.r_[self.known(known)[1], new].astype(int))
        return self.rows(labels), labels


def classes_found(groups, labels):
    """Return the class of each group, which has to be nearly all of it, and most of that class."""
    found = []
    for number in range(int(groups.max()) + 1):
        members = labels[groups.numpy() == number]
        label = np.bincount(members).argmax()
        assert np.mean(members == label) > 0.8
        assert np.sum(members == label) > 0.5 * np.sum(labels == label)
        found.append(label)
    return found


@pytest.mark.slow
@pytest.mark.parametrize("kind", [evt.Fused, evt.GEVC, evt.GPDC, evt.EVM])
def test_new_classes_become_groups_and_the_head_stays_as_it_was(kind):
    world = World(0)
    head = world.head(kind)
    rows, labels = world.traffic(25, 80)
    before = {name: x.clone() for name, x in head.state_dict().items()}
    random_state = torch.get_rng_state()
    groups = head.discover(rows)
    assert (groups.dtype, groups.shape) == (torch.int64, labels.shape)
    assert classes_found(groups, labels) == [KNOWN + 1, KNOWN]  # the clearest first
    assert_same(dict(head.state_dict()), before)
    assert torch.equal(torch.get_rng_state(), random_state)
    assert_same(head.discover(iter(torch.tensor(rows).split(99))), groups)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("columns", "distance"), [(40, 0.9), (8, 3.0)])
def test_a_single_new_class_is_found(seed, columns, distance):
    world = World(seed, columns, distance)
    rows, labels = world.traffic(30)
    assert classes_found(world.head().discover(rows), labels) == [KNOWN]


def test_rows_that_each_pass_as_known_stand_out_together():
    world = World(1)
    world.widths[KNOWN] = 0.55
    world.centres[KNOWN] = world.centres[1] + 0.75 * world.rng.normal(size=40)
    head = world.head()
    rows, labels = world.traffic(40)
    assert head(rows[labels == KNOWN]).unknown.float().mean() < 0.1
    assert classes_found(head.discover(rows), labels) == [KNOWN]


@pytest.mark.parametrize("known", [0, 500])
def test_a_class_far_out_is_not_taken_for_copies(known):
    world = World(1)
    world.centres[KNOWN] *= 20
    rows, labels = world.traffic(30, known=known)
    assert classes_found(world.head().discover(rows), labels) == [KNOWN]


def test_new_classes_that_lie_side_by_side_are_told_apart():
    world = World(2)
    world.centres[KNOWN:] += 2 * world.rng.normal(size=40)
    rows, labels = world.traffic(30, 30, 30)
    assert sorted(classes_found(world.head().discover(rows), labels)) == [6, 7, 8]


@pytest.mark.slow
@pytest.mark.parametrize("has_labels", [True, False])
def test_known_traffic_gives_no_group_even_if_a_class_becomes_frequent(has_labels):
    for seed in range(4):
        world = World(seed)
        head = world.head() if has_labels else evt.GEVC().fit(world.known(600)[0])
        head.calibrate(world.known(300)[0])
        clean, _ = world.known(500)
        assert head.discover(clean).max() == -1
        assert head.discover(np.r_[clean, world.rows([0] * 1500)]).max() == -1


def test_a_burst_of_copies_counts_once():
    world = World(3)
    head = world.head()
    rows, labels = world.traffic(30)
    stranger = world.rows([KNOWN + 1])
    burst = np.r_[stranger + 0.05 * world.rng.normal(size=(200, 40)), rows[:1].repeat(200, axis=0)]
    groups = head.discover(np.r_[rows, burst, rows[labels == KNOWN]])
    assert classes_found(groups[:530], labels) == [KNOWN]
    assert groups[530:730].max() == -1
    assert_same(groups[-30:], groups[:530][labels == KNOWN])  # copies share their group


def test_without_calibration_and_through_a_network():
    world = World(4)
    rows, labels = world.traffic(40)
    model = evt.attach(nn.Identity(), output="embedding").fit(world.known(900))
    assert classes_found(model.discover((rows, np.full(len(rows), 0.5))), labels) == [KNOWN]


def test_little_or_bad_traffic():
    world = World(5)
    head = world.head()
    for n in 0, 1, 2, 7:
        assert head.discover(world.known(n)[0]).tolist() == [-1] * n
    assert head.discover(np.ones((50, 40))).max() == -1
    with pytest.raises(ValueError, match="fitted on 40"):
        head.discover(np.ones((9, 3)))
    with pytest.raises(ValueError, match="NaN"):
        head.discover(np.full((9, 40), np.nan))
    with pytest.raises(ValueError, match="the bank has only 30"):
        evt.GEVC().fit(*world.known(30)).discover(world.known(99)[0])


@pytest.mark.slow
@pytest.mark.parametrize("n", [1, 5])
def test_a_few_examples_teach_fused_no_worse_than_gevc(n):
    shares = np.zeros((2, 2))
    for seed in range(6):
        for i, kind in enumerate([evt.Fused, evt.GEVC]):
            world = World(seed)
            head = world.head(kind)
            old, truth = world.known(500)
            before = np.mean(head(old).label.numpy() == truth)
            head.partial_fit(world.rows([KNOWN] * n), [KNOWN] * n)
            recognised = np.mean(head(world.rows([KNOWN] * 200)).label.numpy() == KNOWN)
            shares[i] += (
                np.array([recognised, before - np.mean(head(old).label.numpy() == truth)]) / 6
            )
    assert shares[0, 0] > shares[1, 0]
    assert shares[0, 1] < 0.01


def test_forgetting_the_rows_that_audit_finds(make_head):
    world = World(6)
    rows, labels = world.known(200)
    strays = [3, 77, 150]
    rows[strays] = 4 * world.rng.normal(size=(3, 40))
    held_out, new = world.known(100)[0], world.known(50)[0]
    head = make_head(normalize="none").fit(rows, labels).calibrate(held_out)
    head.forget(positions=strays)
    assert head.audit().position.tolist() == [i for i in range(200) if i not in strays]
    if not isinstance(head, evt.Fused):  # which clips by a sample that follows the positions
        clean = np.delete(rows, strays, axis=0), np.delete(labels, strays)
        expected = make_head(normalize="none").fit(*clean).calibrate(held_out)
        torch.testing.assert_close(head(new), expected(new), atol=1e-3, rtol=1e-3)

    before = head(new)
    for bad in [3], [999], np.ones(200, bool), head.audit().position:
        with pytest.raises((TypeError, ValueError), match=r"position 3|999|mask|all that the bank"):
            head.forget(positions=bad)
    assert_same(head.forget(positions=[])(new), before)
    head.forget(positions=np.setdiff1d(np.flatnonzero(labels == 2), strays))
    assert head.classes == [0, 1, 3, 4, 5]


def test_alpha_to_catch_reaches_the_share_with_its_confidence():
    rng = np.random.default_rng(0)
    truth = stats.beta(0.5, 4)
    caught = [truth.cdf(metrics.alpha_to_catch(truth.rvs(150, rng), 0.9)) for _ in range(300)]
    assert 0.93 < np.mean(np.array(caught) >= 0.9) < 0.99

    p_values = np.arange(1, 101) / 200
    assert metrics.alpha_to_catch(p_values, 0.9) == p_values[int(stats.binom.ppf(0.95, 100, 0.9))]
    assert metrics.alpha_to_catch(p_values, 0.9, confidence=None) == 0.45
    with pytest.raises(ValueError, match="pass at least 59"):
        metrics.alpha_to_catch(p_values[:58], 0.95)
    with pytest.raises(ValueError, match=r"not \.score"):
        metrics.alpha_to_catch(p_values * 9, 0.5)
