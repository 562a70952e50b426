"""Matching a pattern that a head has saved, which may be someone else's and may never finish."""

import json
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress

SECONDS = 3  # for any number of names, with the start of Python
SECONDS_A_NAME = 1e-4  # a hundred times what an ordinary pattern takes

_TRIAL = """import json, re, sys
pattern, names = json.load(sys.stdin)
list(map(re.compile(pattern).search, names))"""


def is_quick(pattern: str, names: Sequence[str]) -> bool:
    """Return whether `pattern` is matched in good time. Only another process can be stopped."""
    try:
        with suppress(OSError):  # where none can be started, the pattern is trusted
            subprocess.run(
                [sys.executable, "-I", "-S", "-c", _TRIAL],
                input=json.dumps([pattern, list(names)]).encode(),
                capture_output=True,
                timeout=SECONDS + SECONDS_A_NAME * len(names),
            )
    except subprocess.TimeoutExpired:
        return False
    return True
