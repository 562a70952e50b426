"""Messages on standard error."""

import sys


def note(message: str) -> None:
    """Print `message` on standard error as one line, whatever a file name in it holds."""
    line = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in " ".join(message.split("\n")))
    print(f"evt-torch: {line}", file=sys.stderr)


def shows_progress() -> bool:
    return sys.stderr.isatty()
