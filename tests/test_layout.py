"""The rules of docs/development.md, read off the source. `make lint` checks the layers."""

import ast
import re
from pathlib import Path

import evt_torch as evt

ROOT = Path(__file__).parents[1]
PACKAGE, SCRIPTS = (sorted(ROOT.glob(f"{name}/**/*.py")) for name in ("evt_torch", "scripts"))


def nodes(path, kind):
    return [x for x in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(x, kind)]


def imports(path):
    """Each as the parts of its full name."""
    package = path.relative_to(ROOT).parts[:-1]
    for node in nodes(path, ast.ImportFrom):
        start = package[: len(package) + 1 - node.level] if node.level else ()
        module = node.module.split(".") if node.module else ()
        yield from ((*start, *module, name.name) for name in node.names)


def test_the_index_of_the_scripts_lists_each_once():
    listed = re.findall(r"^\| `(\w+\.\w+)`", (ROOT / "scripts/README.md").read_text("utf-8"), re.M)
    programs = [x for x in ROOT.glob("scripts/*/[!_]*.py") if x.parent.name != "common"]
    assert sorted(listed) == sorted(f"{path.parent.name}.{path.stem}" for path in programs)


def test_scripts_import_nothing_private():
    ours = [parts for path in SCRIPTS for parts in imports(path) if parts[0] == "evt_torch"]
    assert ours
    assert [x for x in ours if "cli" in x or any(name.startswith("_") for name in x)] == []


def test_only_a_head_itself_uses_its_private_members():
    members = {name for kind in (evt.Fused, evt.GPDC, evt.Head) for name in vars(kind)}
    private = {name for name in members | {"_anchor"} if re.match("_[a-z]", name)}
    private.remove("_hidden")  # to which `compat` adds
    for path in PACKAGE + SCRIPTS:
        used = [x for x in nodes(path, ast.Attribute) if x.attr in private]
        owners = {ast.unparse(x.value) for x in used}
        assert owners <= {"self", "type(self)", "cls", "super()", "Head", "defaults"}, path
