"""The rules of docs/development.md, read off the source."""

import ast
import re
from collections import Counter
from importlib import import_module
from pathlib import Path

import evt_torch as evt
from evt_torch.saving.names import SAVED_NAMES
from evt_torch.saving.records import RECORD_TYPES

ROOT = Path(__file__).parents[1]
PACKAGE, SCRIPTS = (sorted(ROOT.glob(f"{name}/**/*.py")) for name in ("evt_torch", "scripts"))
LAYERS = "_support saving inputs stats search bank fitting heads classifier".split()  # noqa: SIM905


def nodes(path, kind):
    return [x for x in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(x, kind)]


def imports(path):
    """Each as the parts of its full name."""
    package = path.relative_to(ROOT).parts[:-1]
    for node in nodes(path, ast.ImportFrom):
        start = package[: len(package) + 1 - node.level] if node.level else ()
        module = node.module.split(".") if node.module else ()
        yield from ((*start, *module, name.name) for name in node.names)


def test_folders_stay_small():
    sizes = Counter(path.parent for path in PACKAGE)
    assert sizes[ROOT / "evt_torch"] <= 4
    assert max(sizes.values()) <= 16


def test_folders_import_only_those_below_them():
    for path in PACKAGE:
        if (folder := path.relative_to(ROOT).parts[1]) in LAYERS:
            used = {parts[1] for parts in imports(path) if parts[0] == "evt_torch"}
            assert used <= set(LAYERS[: LAYERS.index(folder) + 1]), path


def test_scripts_import_nothing_private():
    ours = [parts for path in SCRIPTS for parts in imports(path) if parts[0] == "evt_torch"]
    assert ours
    assert [x for x in ours if "cli" in x or any(name.startswith("_") for name in x)] == []


def test_only_heads_use_the_private_members_of_heads():
    members = {name for kind in (evt.Fused, evt.GPDC, evt.Head) for name in vars(kind)}
    private = {name for name in members | {"_anchor"} if re.match("_[a-z]", name)}
    for path in PACKAGE + SCRIPTS:
        used = [x for x in nodes(path, ast.Attribute) if ast.unparse(x.value) != "super()"]
        assert "heads" in path.parts[-3:] or not private & {x.attr for x in used}, path


def test_every_record_has_its_row_of_saved_names():
    for kind in RECORD_TYPES.values():
        if kind.__module__.startswith("evt_torch.") and kind.__name__ != "Scorer":
            assert f"{kind.__module__}.{kind.__name__}".removeprefix("evt_torch.") in SAVED_NAMES
    for path, (saved, fields) in SAVED_NAMES.items():
        module, _, name = f"evt_torch.{saved}".rpartition(".")
        kind = getattr(import_module(module), name)
        assert kind.__name__ == path.rpartition(".")[2]
        assert kind is evt.OpenSetClassifier or set(fields) <= set(kind.__annotations__)
