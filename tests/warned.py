"""Asserting on warnings by their kind and facts, so that their wording may change."""

import re
import warnings
from contextlib import contextmanager


@contextmanager
def warns(*kinds, **facts):
    """Expect a warning of one of these `kinds`, with these `facts`, and yield the list of those.

    A fact that is given as a compiled pattern is searched for. Other warnings are passed on.
    """
    expected = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield expected
    for warning in caught:
        if getattr(warning.message, "kind", None) in kinds:
            expected.append(warning)
        else:
            warnings.warn_explicit(warning.message, None, warning.filename, warning.lineno)
    found = [warning.message.facts for warning in expected]
    assert found, f"no warning of {kinds}, but {kinds_of(caught)}"
    assert any(_has(x, facts) for x in found), f"{facts} is not among {found}"


def kinds_of(caught):
    """Return the kinds of the package's own among these recorded warnings."""
    return [x.message.kind for x in caught if hasattr(x.message, "kind")]


def _has(found, facts):
    return all(
        fact.search(str(found[name])) if isinstance(fact, re.Pattern) else found[name] == fact
        for name, fact in facts.items()
    )
