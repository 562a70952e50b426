"""The false-rejection rate holds wherever the summary promises it, and else a warning says why."""

import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch
from scipy.signal import lfilter
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from torch.nn import functional as F
from warned import warns

import evt_torch as evt
from evt_torch.sklearn import NoveltyDetector

ALPHA = 0.1
CENTRES = 0.6 * np.random.default_rng(5).normal(size=(6, 34))


def draw(rng, n, classes=(0, 1, 2)):
    labels = rng.choice(classes, n)
    return CENTRES[labels] + rng.normal(size=(n, 34)), labels


def strangers(rng, n):
    return draw(rng, n, [5])[0] + 0.7


def rate(head, rows):
    return float(head(rows).unknown.float().mean())


def promises(head):
    return "On average at most" in " ".join(head.summary().split())


class Simulation:
    """A calibrated head, to which a user makes calls in any order."""

    def __init__(self, seed, path):
        self.rng = np.random.default_rng(seed)
        self.path = path
        kind = (evt.GEVC, evt.Fused, evt.GPDC)[seed % 3]
        self.head = kind(alpha=ALPHA).fit(*draw(self.rng, 150))
        self.calibrate()

    def calibrate(self):
        self.covered = self.head.classes
        self.held_out = draw(self.rng, 199, self.covered)
        self.head.calibrate(*self.held_out, by_class=self.rng.random() < 0.3)

    def add_rows(self):
        self.head.partial_fit(*draw(self.rng, 40, self.head.classes))

    def add_class(self):
        self.head.partial_fit(*draw(self.rng, 30, [self.rng.choice([3, 4])]))

    def forget(self):
        if len(self.covered) > 2:
            self.head.forget(self.covered.pop(0))

    def teach_false_alarms(self):
        rows, labels = self.held_out
        is_alarm = self.head(rows).unknown.numpy() & np.isin(labels, self.covered)
        if is_alarm.any():
            self.head.partial_fit(rows[is_alarm], labels[is_alarm])

    def give_examples(self):
        self.head.adapt(unknown=strangers(self.rng, 20))

    def give_traffic(self):
        known, _ = draw(self.rng, 150, self.covered)
        self.head.adapt(traffic=np.r_[known, strangers(self.rng, 60)])

    def reset(self):
        self.head.reset_adaptation()

    def reload(self):
        self.head.save(self.path)
        self.head = evt.load(self.path)


CALLS = [name for name in vars(Simulation) if not name.startswith("_")]


@pytest.mark.slow
def test_the_rate_over_random_sequences_of_calls(tmp_path):
    rates = {True: [], False: []}
    for seed in range(45):
        user = Simulation(seed, tmp_path / "head.safetensors")
        calls = user.rng.choice(CALLS, 5).tolist()
        with warnings.catch_warnings():
            if "teach_false_alarms" in calls:
                warnings.simplefilter("ignore", evt.DataWarning)
            for call in calls:
                getattr(user, call)()
        is_promised = promises(user.head)
        assert is_promised or "teach_false_alarms" in calls
        rates[is_promised].append(rate(user.head, draw(user.rng, 1000, user.covered)[0]))

    one_run = np.sqrt(ALPHA * (1 - ALPHA) / 150)  # forgetting leaves fewer calibration rows
    assert len(rates[True]) > 20
    assert 0.8 * ALPHA < np.mean(rates[True]) < ALPHA + 2 * one_run / np.sqrt(len(rates[True]))
    assert len(rates[False]) > 5
    assert np.mean(rates[False]) < 1.2 * ALPHA


@pytest.mark.slow
def test_kept_traffic_is_scored_like_new_rows():
    rises = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        head = evt.Fused().fit(*draw(rng, 400)).calibrate(draw(rng, 500)[0])
        known, _ = draw(rng, 400)
        head.adapt(traffic=np.r_[known, strangers(rng, 100)])
        assert head.fitted.adaptation.n_suspects > 50
        rises.append(rate(head, known) - rate(head, draw(rng, 3000)[0]))
    assert abs(np.mean(rises)) < 0.01  # its standard error is 0.004


def test_inputs_that_recur_in_traffic_and_calibration_are_all_kept():
    rng = np.random.default_rng(0)
    pool, _ = draw(rng, 600)
    head = evt.GEVC().fit(*draw(rng, 300)).calibrate(pool[rng.integers(600, size=400)])
    head.adapt(traffic=np.r_[pool[rng.integers(600, size=400)], strangers(rng, 100)])
    assert len(head.fitted.adaptation.traffic.rows) == 500  # so calibration rows shape nothing
    assert promises(head)


def test_teaching_the_calibration_rows_ends_the_promise_and_keeps_the_rate():
    rng = np.random.default_rng(0)
    rows, labels = draw(rng, 1000)
    head = evt.Fused().fit(*draw(rng, 800)).calibrate(rows, labels)
    is_alarm = head(rows).unknown.numpy()
    with warns("added"):
        head.partial_fit(rows[is_alarm], labels[is_alarm])
    assert not promises(head)
    assert rate(head, draw(rng, 4000)[0]) < 0.065
    assert promises(head.calibrate(*draw(rng, 500)))


def signal_windows():
    noise = lfilter([1], [1, -0.9], np.random.default_rng(2).normal(size=12000))
    return np.lib.stride_tricks.sliding_window_view(noise, 60)


@pytest.mark.parametrize("step", [1, 5])
def test_overlapping_windows_are_held_out_from_the_end(step):
    rows = signal_windows()
    with warns("overlapping_windows"):
        detector = NoveltyDetector().fit(rows[:6000:step])
    # The held-out rows hold only 20 separate windows, so the rate is rough.
    assert np.mean(detector.predict(rows[6100::13]) < 0) < 0.2


def test_the_command_line_holds_out_windows_from_the_end(cli):
    rows = signal_windows()
    np.save("train.npy", rows[:4000])
    output = cli("fit train.npy -o head.safetensors --calibration 0.3")
    assert "overlapping windows" in output.err
    head = evt.load("head.safetensors")
    assert rate(head, rows[6100::13].copy()) < 0.15
    assert not promises(head)


def test_frames_of_a_slow_sequence_give_a_warning():
    frames = np.random.default_rng(0).normal(size=(1500, 20))
    frames = lfilter([1], [1, -0.98], frames, axis=0)
    with warns("sequence"):
        NoveltyDetector().fit(frames)


def test_calibration_on_separate_rows_after_a_supervised_step():
    def data(n):
        labels = rng.integers(20, size=n)
        return centres[labels] + rng.normal(size=(n, 150)), labels

    rng = np.random.default_rng(0)
    centres = 0.4 * rng.normal(size=(20, 150))
    with warns("supervised_step", step="lineardiscriminantanalysis"):
        make_pipeline(LinearDiscriminantAnalysis(), NoveltyDetector()).fit(*data(500))
    make_pipeline(StandardScaler(), NoveltyDetector()).fit(*data(500))

    pipeline = make_pipeline(LinearDiscriminantAnalysis(), NoveltyDetector(calibration=None))
    pipeline.fit(*data(500))
    assert np.mean(pipeline.predict(data(2000)[0]) < 0) > 0.15
    pipeline[-1].calibrate(pipeline[:-1].transform(data(1000)[0]))
    assert np.mean(pipeline.predict(data(2000)[0]) < 0) == pytest.approx(0.05, abs=0.02)


@pytest.mark.parametrize("kind", [evt.GEVC, evt.Fused])
def test_a_gallery_with_one_row_for_each_class(kind):
    faces = F.normalize(torch.randn(500, 96))
    enrolled = torch.arange(200)

    def photos(people):
        return F.normalize(faces[people] + 0.06 * torch.randn(len(people), 96))

    with warns("lone_rows"):
        head = kind().fit(photos(enrolled), enrolled)
    head.calibrate(photos(enrolled), enrolled)
    assert "the only one of their class" not in head.summary()
    assert rate(head, photos(torch.arange(200, 500))) > 0.95
    assert rate(head, photos(enrolled.repeat(5))) < 0.09


@pytest.mark.parametrize("wrap", [pd.DataFrame, pa.table])
def test_named_columns_are_standardised_however_many(wrap):
    def sensors(n, first=None):
        columns = {f"sensor {i}": x for i, x in enumerate(rng.normal(size=(40, n)))}
        return wrap(columns if first is None else columns | {"sensor 0": np.full(n, first)})

    rng = np.random.default_rng(0)
    head = evt.GEVC().fit(sensors(500)).calibrate(sensors(300))
    assert "treated as a table" in " ".join(head.summary().split())
    assert rate(head, sensors(100, first=50.0)) == 1
    assert evt.GEVC().fit(pd.DataFrame(rng.normal(size=(99, 40)))).fitted.normalizer.method == "l2"


def test_one_hot_codes_beside_measurements_are_a_table():
    rng = np.random.default_rng(0)
    rows = np.c_[rng.normal(size=(900, 4)), np.eye(36)[rng.integers(36, size=900)]]
    head = evt.GEVC().fit(rows[:500]).calibrate(rows[500:800])
    rows[800:, 0] = 50
    assert rate(head, rows[800:]) == 1
