"""Clean data on which a check would raise a false alarm, but for one of its thresholds."""

import warnings

import numpy as np
import pytest
from warned import kinds_of

import evt_torch as evt

COPIES = {"near_duplicates", "near_duplicates_needed"}
LEAK = {"leak"}
LABELS = {"renumbered_labels", "replaced_labels"}

# A threshold, a value that switches it off, data that needs it, and the alarm that it prevents.
GUARDS = [
    ("detectors.copies.FEWEST_GROUPS", 5, 20, COPIES),
    ("detectors.copies.FEWEST_PER_CLASS", 0, 1606, COPIES),
    ("detectors.copies.GAP_GROWTH", 0, 298, COPIES),
    ("detectors.copies.LEAST_SHARE_OF_CLOSE", 0, 18, COPIES),
    ("detectors.copies.MOST_IN_GAP", 1e9, 84, COPIES),
    ("detectors.copies.LOW_DIMENSION", 0, 42, COPIES),
    ("detectors.leaks.EXCESS_DEVIATIONS", 0, 230, LEAK),
    ("detectors.leaks.FEWEST_COPIES", 0, 428, LEAK),
    ("detectors.leaks.LEAST_LEAK", 0, 616, LEAK),
    ("detectors.leaks.UNSEEN_NEAR_COPIES", 0, 58, LEAK),
    ("detectors.inspection.CLUSTERING", -9, 4, LABELS),
    ("labels.correcting.FEWEST_ROWS", 0, 695, LABELS),
    ("stats.label_matching.CLEAR_DEVIATIONS", 0, 8, LABELS),
    ("stats.label_matching.STAYS_ONE_IN", 0, 1628, LABELS),
]


def clean_data(seed):
    """Return fitted rows, their labels, held-out rows and their labels, of a random sort."""
    rng = np.random.default_rng(seed)
    columns = rng.choice([1, 2, 3, 6, 40])
    n, n_held_out = rng.choice([45, 80, 200, 600]), rng.choice([20, 40, 150, 600])
    classes, clusters_per_class = rng.choice([1, 2, 3, 10, 25]), rng.choice([1, 1, 2, 4])
    cluster = rng.integers(classes * clusters_per_class, size=n + n_held_out)
    centres = rng.choice([0.3, 3, 30]) * rng.normal(size=(classes * clusters_per_class, columns))
    rows = centres[cluster] + rng.standard_t(rng.choice([2, 30]), (len(cluster), columns))
    if rng.random() < 0.3:  # measured coarsely, so that rows repeat by nature
        rows = rows.round(rng.choice([0, 1]))
    labels = cluster % classes
    return rows[:n], labels[:n], rows[n:], labels[n:]


def alarms(seed):
    rows, labels, held_out, held_out_labels = clean_data(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        evt.GEVC().fit(rows, labels).calibrate(held_out, held_out_labels)
    return set(kinds_of(caught))


@pytest.mark.parametrize("seed", [58, 1214, 3441])
def test_a_class_that_is_never_predicted_is_not_missing_from_unlabelled_samples(seed):
    # Not a seed with one dimension: there the angles to the class means tie, and rounding decides.
    rows, labels, held_out, _ = clean_data(seed)
    head = evt.Fused().fit(rows, labels).calibrate(held_out)
    assert len(head.held_out.labels.unique()) < len(head.classes)


@pytest.mark.parametrize(("name", "off", "seed", "alarm"), GUARDS, ids=[x[0] for x in GUARDS])
def test_a_threshold_prevents_a_false_alarm(name, off, seed, alarm, monkeypatch):
    assert not alarm & alarms(seed)
    monkeypatch.setattr(f"evt_torch.{name}", off)
    assert alarm & alarms(seed)
