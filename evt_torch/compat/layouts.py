"""Fitted state from earlier formats, in today's form and with the same verdicts.

Format 1 sorted the bank by label, gave each test a slice of it, and kept no neighbours.
Up to format 3, the terms of `Fused` were in the code and not in its state.
This module uses saved names throughout, so that renaming the code does not affect it.
"""

from typing import Any

import torch
from torch import Tensor, nn

from .._support import hash_rows
from ..saving.records import RECORD_TYPES, Record

LATER_SETTINGS = {"max_bank": None, "seed": 0, "bank_dtype": "float32", "sharded": False}
"""The settings that format 1 lacks, with their defaults."""


def upgrade(fitted: Any, settings: dict[str, Any]) -> Any:
    """Return `fitted` in today's form. `settings` are those of the head that it was saved with."""
    if hasattr(fitted, "tests"):
        return _from_format_1(fitted, settings)
    if fitted and hasattr(fitted.lens, "geometry") and not hasattr(fitted.lens, "terms"):
        return _with_fused_terms(fitted)
    return fitted


def _with_fused_terms(old: Any) -> Record:
    """Give a `Fused` of format 2 or 3 the terms that those releases had in their code."""
    terms = {
        "nearest distance": [1, 1],
        "far from class centres": [2, -1],
        "near a decision boundary": [1, 1],
        "low logits": [1, 1],
        "no clear top logit": [1, 1],
    }
    new_class_terms = {"nearest distance": [4, 1], "far from class centres": [2, -1]}
    rows = [[table.get(name, [0, 0]) for name in terms] for table in (terms, new_class_terms)]

    def with_weights(test: Any) -> Record:
        weights, offsets = (x.contiguous() for x in test.mean.new_tensor(rows).unbind(dim=2))
        return test.replace(names=list(terms), weights=weights, offsets=offsets)

    origin = old.lens.geometry.centres.mean(dim=0)
    centres = old.lens.geometry.centres - origin
    sizes = centres.square().sum(dim=1)
    geometry = old.lens.geometry.replace(origin=origin, centres=centres, sizes=sizes)
    lens = old.lens.replace(
        geometry=geometry, terms=terms, new_class_terms=new_class_terms, clip_quantile=None
    )
    groups = nn.ModuleList(group.replace(test=with_weights(group.test)) for group in old.groups)
    return old.replace(lens=lens, groups=groups)


def _from_format_1(old: Any, settings: dict[str, Any]) -> Record:
    """Put the bank back in order of arrival, and turn each test's slice into a list of members."""
    order = old.bank.source.argsort()
    rows, labels, source = (x[order] for x in (old.bank.rows, old.bank.labels, old.bank.source))
    bank = RECORD_TYPES["Bank"](
        rows=rows,
        lengths=rows.new_ones(len(rows)),
        labels=labels,
        source=source,
        digest=hash_rows(rows),
    )
    classes = labels.unique().tolist()
    lens = RECORD_TYPES["Lens"]()
    groups = nn.ModuleList()
    moved = ["start", "stop", "k"]
    if hasattr(old.tests[0], "gap"):
        lens = _margins(old.tests, order)
        moved = [*moved, "shape", "scale"]
    for test in old.tests:
        is_whole = test.stop - test.start == len(rows)
        label = -1 if is_whole else int(old.bank.labels[test.start])
        k = getattr(test, "k", 1)
        kept = [name for name in test._fields if name not in moved]
        groups.append(
            RECORD_TYPES["Group"](
                label=label,
                members=None if is_whole else (labels == label).nonzero()[:, 0],
                k=k,
                width=k + hasattr(test, "k"),
                test=type(test)(**{name: getattr(test, name) for name in kept}),
                probes=None,
                own=None,
            )
        )
    history = RECORD_TYPES["History"](
        k=settings.get("k"),
        per_class=len(groups) > 1 or settings["per_class"],
        max_bank=None,
        seed=0,
        columns=old.columns,
        labelled=classes != [0],
        seen=int(source[-1]) + 1,
        cutoff=torch.iinfo(torch.int64).max,
        classes=classes,
        added=[],
        forgotten=[],
        origin=None,
    )
    parts = {"normalizer": old.normalizer, "history": history, "bank": bank, "usable": None}
    return RECORD_TYPES["Fitted"](**parts, depth=old.depth, lens=lens, groups=groups, ballot=None)


def _margins(tests: Any, order: Tensor) -> Record:
    """Join EVM's Weibulls, which each test held for its own rows. A test of all rows comes last."""
    tests = tests[-1:] if len(tests[-1].shape) == len(order) else tests
    shape, scale = (torch.cat([getattr(t, name) for t in tests]) for name in ("shape", "scale"))
    return RECORD_TYPES["Margins"](shape=shape[order], scale=scale[order], rivals=None)
