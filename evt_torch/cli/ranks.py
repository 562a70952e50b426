"""A command under torchrun: the ranks share its pass over images, and the first one writes."""

import argparse
import io
import os
from collections.abc import Callable
from contextlib import nullcontext, redirect_stderr
from contextvars import ContextVar
from datetime import timedelta

import torch
import torch.distributed as dist

from .._support import muted, setting
from ..data import all_gather, is_distributed, sharing
from ..data.distributed import leave_group
from .console import say

SHARED_COMMANDS = ("fit", "embed", "score", "evaluate")
# A command that one rank of a training run starts has its variables too, and waits in vain.
START_SECONDS = 60.0

_RANK_VARIABLES = ("RANK", "WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT")
_rank: ContextVar[int | None] = ContextVar("evt_torch_rank", default=None)


def is_writer() -> bool:
    """Return whether this process is the one that prints the result, and writes any files."""
    return not _rank.get()


def wait_for_ranks() -> None:
    """Return once every rank has come this far, so that nothing is written if one has failed."""
    if _rank.get() is not None:
        all_gather(None)


def on_ranks(run: Callable[[argparse.Namespace], None], arguments: argparse.Namespace) -> None:
    """Run a command: with the other ranks if all were given the same one, and else alone."""
    if not _join_ranks(arguments):
        with muted("no_process_group"):
            run(arguments)
        return
    rank = dist.get_rank()
    # The first rank says all that there is to say. An error is printed after this block.
    quiet = redirect_stderr(io.StringIO()) if rank else nullcontext()
    try:
        if arguments.command in SHARED_COMMANDS:
            if arguments.device.type == "cuda":
                torch.cuda.set_device(arguments.device)
            with quiet, setting(_rank, rank), sharing.expecting_all_ranks():
                run(arguments)
                wait_for_ranks()  # so that a script's next line finds the output on every rank
    finally:
        leave_group()
    if arguments.command not in SHARED_COMMANDS and rank == 0:
        with muted("no_process_group"):
            run(arguments)


def _join_ranks(arguments: argparse.Namespace) -> bool:
    """Start a process group, if this is one of several processes that run the same command."""
    is_launched = all(name in os.environ for name in _RANK_VARIABLES)
    if not is_launched or os.environ["WORLD_SIZE"] == "1" or is_distributed():
        return False
    try:
        timeout = timedelta(seconds=START_SECONDS)
        store, rank, size = next(dist.rendezvous("env://", timeout=timeout))  # type: ignore[attr-defined]
        number = sharing.meet(sharing.with_prefix(store, "commands"), size, START_SECONDS)
    except RuntimeError:
        number = None
    if number is None:
        say("RANK and WORLD_SIZE are set, but the other ranks have not come; running alone")
        return False
    # Gloo also on GPUs, as only results on the host are exchanged. Each command has its own keys.
    store = sharing.with_prefix(store, f"command {number}")
    dist.init_process_group("gloo", store=store, rank=rank, world_size=size)
    line = {name: str(value) for name, value in vars(arguments).items() if name != "device"}
    if all(other == line for other in all_gather(line)):
        return True
    leave_group()
    return False
