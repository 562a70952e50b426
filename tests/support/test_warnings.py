"""Warnings are data with a kind, and their English stands in one place."""

import ast
import pickle
import re
from pathlib import Path
from string import Formatter

import pytest
from samples import blobs
from warned import warns

import evt_torch as evt
from evt_torch._support import warn
from evt_torch._support.messages import DATA_WARNINGS, NOTES, OTHER_WARNINGS, SAVED_KEYS

MESSAGES = DATA_WARNINGS | OTHER_WARNINGS | NOTES
SOURCES = {path: path.read_text("utf-8") for path in Path(evt.__file__).parent.rglob("*.py")}


def test_a_warning_has_its_kind_and_its_facts():
    z, _ = blobs()
    with pytest.warns(evt.DataWarning) as caught:
        evt.GEVC().fit(z).calibrate([*z[:40], *blobs(seed=2)[0]])
    warning = pickle.loads(pickle.dumps(caught[0].message))
    assert isinstance(warning, evt.OpenSetWarning)
    assert (warning.kind, warning.facts["copies"], warning.facts["n"]) == ("leak", 40, 340)
    assert str(warning).startswith("40 of the 340 calibration samples are copies")


def test_the_helper_of_these_tests_fails_on_another_kind_or_fact():
    for kind, n in ("added", 2), ("foreign", 3):
        with pytest.raises((AssertionError, evt.DataWarning)), warns(kind, n=n):
            warn("foreign", count=1, n=2)


def test_each_call_gives_the_facts_that_its_message_needs():
    checked = 0
    for text in SOURCES.values():
        for call in ast.walk(ast.parse(text)):
            name = getattr(getattr(call, "func", None), "id", None)
            if name not in ("warn", "make_warning", "note"):
                continue
            assert not isinstance(call.args[0], ast.JoinedStr)
            given = {keyword.arg for keyword in call.keywords}
            if isinstance(call.args[0], ast.Constant):
                assert (call.args[0].value in NOTES) == (name == "note")
                needed = {
                    field for _, field, _, _ in Formatter().parse(MESSAGES[call.args[0].value])
                }
                assert None in given or needed - {None} <= given, ast.unparse(call)
                checked += 1
    assert checked > 50


def test_every_kind_is_in_use_and_nothing_else_warns():
    code = "".join(text for path, text in SOURCES.items() if path.name != "messages.py")
    assert [kind for kind in MESSAGES if f'"{kind}"' not in code] == []
    assert len(MESSAGES) == len(DATA_WARNINGS) + len(OTHER_WARNINGS) + len(NOTES)
    assert SAVED_KEYS.keys() <= DATA_WARNINGS.keys()
    direct = {path.name for path, text in SOURCES.items() if re.search(r"warnings\.warn\(", text)}
    assert direct == {"warnings.py", "deprecation.py"}
