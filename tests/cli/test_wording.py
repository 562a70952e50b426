"""Python's messages name keywords, and the command line's name flags."""

import ast
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from samples import blobs

import evt_torch as evt
from evt_torch.cli.arguments import make_parser
from evt_torch.cli.wording import KEYWORDS, PHRASES, flag_of, in_flags

PACKAGE = Path(evt.__file__).parent
FLAG = re.compile(r"(?<![\w-])--[a-z][a-z-]*")
COMMANDS = make_parser()._subparsers._group_actions[0].choices
# The command line itself, and the report, which is the same page from both.
MAY_NAME_FLAGS = ("cli", "flags.py", "_environment.py", "page.py")


def python_messages():
    """Yield each string of the package outside the command line, but no docstring."""
    for path in PACKAGE.rglob("*.py"):
        if set(path.relative_to(PACKAGE).parts).isdisjoint(MAY_NAME_FLAGS):
            nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
            docstrings = {id(x.value) for x in nodes if isinstance(x, ast.Expr)}
            texts = (x for x in nodes if isinstance(x, ast.Constant) and id(x) not in docstrings)
            yield from (x.value for x in texts if isinstance(x.value, str))


def test_python_names_no_flag_and_each_translation_has_its_message_and_its_flag():
    messages = "\n".join(python_messages())
    assert FLAG.findall(messages) == []
    assert [phrase for phrase in PHRASES if phrase not in messages] == []
    flags = set(FLAG.findall("\n".join(x.format_help() for x in COMMANDS.values())))
    assert {*FLAG.findall(" ".join(PHRASES.values())), *map(flag_of, KEYWORDS)} <= flags


@pytest.mark.parametrize(
    ("python", "command_line"),
    [
        ("use calibration=0.2.", "use --calibration 0.2."),
        ("name_column= or ignore_columns=.", "--name-column or --ignore-columns."),
        ("(use normalize='l2')", "(use --normalize l2)"),
        ("pass output='logits'; or", "pass --returns logits; or"),
        (r"groups='patient\d+' fails", r"--groups 'patient\d+' fails"),
        ("or call\n    calibrate", "or run evt-torch calibrate"),
        ("runs/k=5 and k=5/head and alpha=0.1.npy", "runs/k=5 and k=5/head and alpha=0.1.npy"),
    ],
)
def test_keywords_become_flags_and_paths_stay(python, command_line):
    assert in_flags(python) == command_line


def test_one_fault_is_told_in_the_terms_of_each_interface(cli):
    z, labels = blobs(columns=40)
    np.savez("z.npz", embeddings=z, labels=labels)
    with pytest.raises(ValueError, match="max_bank=2 "):
        evt.Fused(max_bank=2).fit("z.npz")
    assert "--max-bank 2 " in cli("fit z.npz -o head --max-bank 2", status=1).err
    assert "normalize='standardize'" in evt.Fused().fit("z.npz").summary()
    assert "--normalize standardize" in cli("fit z.npz -o head").out


@pytest.mark.parametrize("name", sorted(set(COMMANDS) - {"doctor"}))  # whose example needs a GPU
def test_the_example_in_each_help_is_a_valid_command(name):
    example = COMMANDS[name].description.partition("evt-torch ")[2].replace("\\\n", "")
    assert make_parser().parse_args(shlex.split(example)).command == name


def test_the_help_of_fit_opens_with_the_flags_that_most_people_need():
    opening = COMMANDS["fit"].format_help().partition("\nthe head:")[0]
    assert {"--output", "--model", "--calibration", "--alpha"} <= set(FLAG.findall(opening))
    assert len(set(FLAG.findall(opening))) < 10
