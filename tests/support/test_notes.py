"""Notes go to the logger `evt_torch`, with their kind and facts."""

import logging
import subprocess
import sys
from pathlib import Path

import photos
import pytest
from warned import warns

import evt_torch as evt
from evt_torch._support import note
from evt_torch.cli.console import printing_notes

pytestmark = pytest.mark.usefixtures("in_photos")
RECIPE = evt.Preprocessing(12, 10, [0.5], [0.25])


def attached():
    return evt.attach(photos.in_order(), preprocessing=RECIPE, labels="data")


def notes(caplog):
    return {x.kind: x for x in caplog.records if x.name == "evt_torch"}


def test_a_skipped_file_and_an_uncovered_class_show_at_the_default_level(caplog):
    Path("train/moss/notes.txt").write_text("no image")
    attached().fit("train", calibration="val").teach("new")
    assert notes(caplog).keys() == {"other_files", "taught_not_covered"}
    assert notes(caplog)["other_files"].facts["count"] == 1


def test_the_others_show_on_request(caplog):
    caplog.set_level(logging.INFO, "evt_torch")
    with warns("maybe_trained_on"):
        attached().fit("train", calibration=0.4)
    assert notes(caplog)["held_out"].facts == {"count": 24}


@pytest.mark.slow
def test_a_program_that_sets_up_no_logging_hears_only_what_limits_its_results():
    program = (
        "from evt_torch._support import note; "
        "note('held_out', count=3); note('unreadable_count', count=1, n=77, where='in test')"
    )
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    (line,) = run.stderr.splitlines()
    assert "77" in line


def test_the_command_line_prints_a_note_once_and_leaves_the_logger_as_it_was(cli, caplog):
    Path("train/moss/notes.txt").write_text("no image")
    model = f"--model {photos.__file__}:in_order {photos.SIZE_FLAGS}"
    assert cli(f"fit train --calibration val -o head {model}").err.count("notes.txt") == 1
    assert notes(caplog) == {}
    logger = logging.getLogger("evt_torch")
    assert (logger.level, logger.handlers, logger.propagate) == (logging.NOTSET, [], True)


def test_commands_that_overlap_leave_the_logger_as_it_was(capsys):
    first, second = printing_notes(), printing_notes()
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    note("held_out", count=77)
    second.__exit__(None, None, None)
    assert capsys.readouterr().err.count("77") == 1
    logger = logging.getLogger("evt_torch")
    assert (logger.level, logger.handlers, logger.propagate) == (logging.NOTSET, [], True)
