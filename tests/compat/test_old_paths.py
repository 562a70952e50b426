"""Pickles and programs find each class under every path that it has had."""

import pkgutil
import subprocess
import sys
from importlib import import_module

import pytest

import evt_torch as evt
from evt_torch.compat.paths import OLD_EXPORTS, OLD_PATHS
from evt_torch.saving.names import SAVED_FIELDS, SAVED_NAMES
from evt_torch.saving.records import RECORD_TYPES

RECORDS = {x.__name__: x for x in RECORD_TYPES.values() if x.__module__.startswith("evt_torch.")}


def find(path):
    module, _, name = f"evt_torch.{path}".rpartition(".")
    return getattr(import_module(module), name)


@pytest.mark.parametrize("table", [OLD_PATHS, OLD_EXPORTS], ids=["paths", "exports"])
def test_each_old_path_leads_to_its_class(table):
    for path, old_paths in table.items():
        for old_path in old_paths:
            kind = find(old_path)
            assert f"{kind.__module__}.{kind.__name__}" == f"evt_torch.{path}"


def test_the_saved_names_are_those_of_records_and_their_fields():
    assert SAVED_NAMES.keys() | SAVED_FIELDS.keys() <= RECORDS.keys() | {"Matches"}
    for name in SAVED_FIELDS:
        assert SAVED_FIELDS[name].keys() <= RECORDS[name].__annotations__.keys()


def test_the_imports_that_the_manual_gave_for_a_new_head():
    from evt_torch.detectors import Scorer
    from evt_torch.stats import EmpiricalDistribution

    assert EmpiricalDistribution is find("stats.EmpiricalDistribution")
    assert Scorer is find("detectors.Scorer") is evt.fitting.scoring.Scorer


@pytest.mark.slow
def test_no_old_path_hides_a_module_that_is_loaded_on_demand():
    names = [x.name for x in pkgutil.iter_modules(evt.__path__)]
    program = f"""
import sys, evt_torch
loaded = [sys.modules.get("evt_torch." + name) for name in {names}]
print([x for x in loaded if x is not None and x.__spec__ is None])
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "[]\n"
