"""The rules of docs/development.md, read off the source."""

import ast
import re
from graphlib import TopologicalSorter
from importlib import import_module
from pathlib import Path

import evt_torch as evt
from evt_torch.saving.names import SAVED_FIELDS, SAVED_PATHS
from evt_torch.saving.records import RECORD_TYPES

ROOT = Path(__file__).parents[1]
PACKAGE, SCRIPTS = (sorted(ROOT.glob(f"{name}/**/*.py")) for name in ("evt_torch", "scripts"))
LAYERS = [  # from the lowest up
    *("_support", "saving", "stats", "data", "search", "bank", "networks", "labels", "fitting"),
    *("adaptation", "calibration", "diagnostics", "evaluation", "discovery", "heads", "classifier"),
]


def nodes(path, kind):
    return [x for x in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(x, kind)]


def imports(path, late_too=True):
    """Each as the parts of its full name. Late ones lie in a function, or are only for types."""
    package = path.relative_to(ROOT).parts[:-1]
    for node in nodes(path, ast.ImportFrom):
        if late_too or node.col_offset == 0:
            start = package[: len(package) + 1 - node.level] if node.level else ()
            module = node.module.split(".") if node.module else ()
            yield from ((*start, *module, name.name) for name in node.names)


def test_folders_import_only_those_below_them():
    for path in PACKAGE:
        folder = path.relative_to(ROOT).parts[1]
        if folder in LAYERS and "legacy" not in path.parts and path.name != "page.py":
            used = {parts[1] for parts in imports(path, False) if parts[0] == "evt_torch"}
            allowed = {*LAYERS[: LAYERS.index(folder) + 1], "_deprecated", "_environment"}
            assert used <= allowed | {"flags", "metrics"}, path


def test_no_modules_import_each_other_in_a_circle():
    modules = {path.relative_to(ROOT).with_suffix("").parts: path for path in PACKAGE}
    modules = {tuple(x for x in name if x != "__init__"): path for name, path in modules.items()}

    def imported_by(name):
        # What is imported is a module, or else something in one.
        found = {
            parts if parts in modules else parts[:-1] for parts in imports(modules[name], False)
        }
        return found & modules.keys() - {("evt_torch",)}

    graph = {name: imported_by(name) for name in modules}
    assert ("evt_torch", "heads", "fitting") in graph["evt_torch", "heads", "base"]
    assert len(list(TopologicalSorter(graph).static_order())) == len(modules)  # a circle raises


def test_the_index_of_the_scripts_lists_each_once():
    listed = re.findall(r"^\| `(\w+\.\w+)`", (ROOT / "scripts/README.md").read_text("utf-8"), re.M)
    programs = [x for x in ROOT.glob("scripts/*/[!_]*.py") if x.parent.name != "common"]
    assert sorted(listed) == sorted(f"{path.parent.name}.{path.stem}" for path in programs)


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
            assert f"{kind.__module__}.{kind.__name__}".removeprefix("evt_torch.") in SAVED_PATHS
    for path, saved_paths in SAVED_PATHS.items():
        for saved in saved_paths:
            module, _, name = f"evt_torch.{saved}".rpartition(".")
            kind = getattr(import_module(module), name)
            assert f"{kind.__module__}.{kind.__name__}" == f"evt_torch.{path}"
        assert set(SAVED_FIELDS.get(path, ())) <= set(getattr(kind, "__annotations__", ()))
    assert SAVED_FIELDS.keys() <= SAVED_PATHS.keys()
