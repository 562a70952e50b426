"""The folder from which a fit on images goes on after an interruption."""

import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .messages import note

WORTH_RESUMING = 30  # seconds; an error that comes sooner leaves nothing behind


@contextmanager
def resumable(output: Path) -> Iterator[Path]:
    """Yield a folder for embeddings beside the `output`. It stays if long work was in vain."""
    cache = output.with_name(f".{output.name}.resume")
    was_there = cache.exists()
    if was_there:
        note(f"going on from the embeddings in {cache}, as far as they are of the same images")
    start = time.monotonic()
    try:
        yield cache
    except BaseException as error:
        is_worth_keeping = was_there or time.monotonic() - start > WORTH_RESUMING
        if cache.exists() and (is_worth_keeping or not isinstance(error, Exception)):
            note(f"run the command again to go on from here, or delete {cache}")
        else:
            shutil.rmtree(cache, ignore_errors=True)
        raise
    shutil.rmtree(cache, ignore_errors=True)
