"""After any sequence of calls, some of which fail, a head holds what a plain model says."""

import warnings
from contextlib import ExitStack, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np
import pytest
import torch
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

import evt_torch as evt

NAMES = ["a", "b", "c", "d", "group-00"]
COLUMNS = 6
MAX_BANK = 40
# From the start of a call to its end. Not every call passes each.
FAILURES = [
    "evt_torch.heads.base.fit_detector",
    "evt_torch.heads.learning.fit_detector",
    "evt_torch.detectors.building.leave_each_out",
    "evt_torch.heads.learning.learn",
    "evt_torch.heads.calibrating.find_leak",
    "evt_torch.heads.provenance.Provenance.as_json",
    "evt_torch.heads.teaching.note",
    "evt_torch.saving.files.os.fsync",
]
failures = st.none() | st.none() | st.sampled_from(FAILURES)
names = st.sampled_from(NAMES)


class Injected(KeyboardInterrupt):
    """No `except Exception` catches it."""


class Learning(RuleBasedStateMachine):
    """The plain model is two dicts from each row's serial number to its class's name."""

    def __init__(self):
        super().__init__()
        self.stack = ExitStack()
        self.file = Path(self.stack.enter_context(TemporaryDirectory()), "head")
        self.stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("ignore", evt.OpenSetWarning)
        self.rng = np.random.default_rng(0)
        self.serial = 0
        self.saved = None

    def teardown(self):
        self.stack.close()

    def draw(self, classes, n):
        """Return rows, their names, and the model's entries. The first column tells each row."""
        labels = list(classes) * n
        rows = self.rng.normal(size=(len(labels), COLUMNS))
        rows[np.arange(len(labels)), [1 + NAMES.index(name) for name in labels]] += 12
        serials = self.serial + np.arange(len(labels))
        self.serial += len(labels)
        rows[:, 0] = serials / 1024
        return rows, labels, dict(zip(serials.tolist(), labels, strict=True))

    def serials(self, record):
        rows = self.head.fitted.normalizer.restore(record)
        return (1024 * rows[:, 0]).round().long().tolist()

    def state(self):
        content = self.file.read_bytes() if self.file.exists() else None
        return {key: x.tolist() for key, x in self.head.state_dict().items()}, content

    def succeeds(self, call, failure):
        """Make the call. If it fails, nothing may have changed."""
        before = self.state()
        with suppress(Injected), ExitStack() as stack:
            if failure:
                stack.enter_context(patch(failure, side_effect=Injected))
            call()
            return True
        assert self.state() == before
        return False

    @initialize(
        kind=st.sampled_from([evt.GEVC, evt.Fused]), max_bank=st.sampled_from([None, MAX_BANK])
    )
    def start(self, kind, max_bank):
        self.head = kind(normalize="none", max_bank=max_bank)
        self.fit({"a", "b"}, None)
        self.calibrate(None)

    @rule(classes=st.sets(names, min_size=2), failure=failures)
    def fit(self, classes, failure):
        rows, labels, entries = self.draw(sorted(classes), 15)
        if self.succeeds(lambda: self.head.fit(rows, labels), failure):
            self.known, self.held_out, self.is_adapted = entries, {}, False

    @rule(failure=failures)
    def calibrate(self, failure):
        rows, labels, entries = self.draw(sorted(set(self.known.values())), 10)
        if self.succeeds(lambda: self.head.calibrate(rows, labels), failure):
            self.held_out = entries

    @rule(name=names, n=st.sampled_from([1, 14]), failure=failures)
    def teach(self, name, n, failure):
        rows, labels, entries = self.draw([name], n)
        if name == "group-00" and name in self.known.values():
            return  # which the head may refuse
        holds_out = self.held_out and n >= 10 and name not in self.known.values()
        if not self.succeeds(lambda: self.head.teach(rows, labels), failure):
            return
        held = set(self.serials(self.head.held_out.points)) & entries.keys() if holds_out else set()
        assert len(held) == (4 if holds_out else 0)
        self.held_out = self.held_out | dict.fromkeys(held, name)
        self.known = self.known | dict.fromkeys(entries.keys() - held, name)

    @rule(name=names, failure=failures)
    def forget(self, name, failure):
        others = {x: own for x, own in self.known.items() if own != name}
        held_out = {x: own for x, own in self.held_out.items() if own != name}
        is_sound = len(others) >= 10 and len(held_out) >= min(len(self.held_out), 2)
        if len(others) == len(self.known) or not others:
            with pytest.raises(ValueError, match=r"has no class|all that the bank holds"):
                self.head.forget(name)
        elif is_sound and self.succeeds(lambda: self.head.forget(name), failure):
            self.known, self.held_out = others, held_out

    @rule(failure=failures)
    def adapt(self, failure):
        strangers = self.rng.normal(size=(8, COLUMNS)) - 9
        self.is_adapted |= self.succeeds(lambda: self.head.adapt(unknown=strangers), failure)

    @rule(call=st.sampled_from(["fit", "calibrate", "teach"]), name=names)
    def give_a_broken_row(self, call, name):
        rows, labels, _ = self.draw([name], 20)
        rows[-1, -1] = np.nan
        before = self.state()
        with pytest.raises(ValueError, match=r"NaN|not fitted on"):
            getattr(self.head, call)(rows, labels)
        assert self.state() == before

    @rule(failure=failures)
    def save(self, failure):
        if self.succeeds(lambda: self.head.save(self.file), failure):
            self.saved = self.known, self.held_out, self.is_adapted, self.state()
        assert [path.name for path in self.file.parent.iterdir()] in ([], ["head"])

    @precondition(lambda self: self.saved)
    @rule()
    def load(self):
        self.head = evt.load(self.file)
        self.known, self.held_out, self.is_adapted, state = self.saved
        assert self.state() == state

    @invariant()
    def holds_what_the_model_says(self):
        head = self.head
        bank = head.fitted.bank
        in_bank = self.serials(bank.points(torch.arange(len(bank))))
        found = dict(zip(in_bank, map(head.class_names.get, bank.labels.tolist()), strict=True))
        assert len(found) == len(bank) <= (head.max_bank or len(self.known))
        assert found.items() <= self.known.items()
        assert head.max_bank or found == self.known
        assert set(head.class_names.values()) == set(found.values()) == set(self.known.values())

        assert head.is_calibrated == bool(self.held_out)
        if self.held_out:
            held_names = map(head.class_names.get, head.held_out.labels.tolist())
            held = zip(self.serials(head.held_out.points), held_names, strict=True)
            assert dict(held) == self.held_out
            is_covered = set(self.held_out.values()) == set(self.known.values())
            text = " ".join(head.summary().split())
            assert is_covered != ("does not cover" in text)
        assert (head.fitted.adaptation is not None) == self.is_adapted


TestLearning = pytest.mark.slow(Learning.TestCase)
TestLearning.settings = settings(max_examples=20, stateful_step_count=14)
