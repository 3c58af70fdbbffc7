"""Running a command, and ending with a status and at most one message."""

import gc
import io
import os
import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext

from astrozogy._cli.parser import build_parser
from astrozogy._cli.terminal import compilation_notice, plain_warnings, print_message
from astrozogy._cli.wording import Wording

#: The last two are what a shell reports for a death by SIGINT and by SIGPIPE.
FAILED, INTERRUPTED, BROKEN_PIPE = 1, 130, 141
#: How many new objects start the garbage collector. The libraries make fewer than the first number
#: as they load, but a series must free its frames' garbage as it goes.
_OBJECTS_FOR_A_PAIR, _OBJECTS_FOR_A_SERIES = 1_000_000, 50_000


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        parsed = build_parser().parse_args(arguments)
        with _own_process(parsed.command) if arguments is None else nullcontext():
            status = _run(parsed)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:
        # Python flushes once more as it exits, and would complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE
    return status


@contextmanager
def _own_process(command: str) -> Iterator[None]:
    """Shorten the start and the exit of a process that runs nothing but this command.

    The garbage collector would search the libraries again and again as they load, and once more at
    the exit. OpenBLAS would start a thread for each core, though every job holds it to one.
    """
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    thresholds = gc.get_threshold()
    gc.set_threshold(_OBJECTS_FOR_A_PAIR if command == "subtract" else _OBJECTS_FOR_A_SERIES)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)
        gc.freeze()


def _run(arguments: Namespace) -> int:
    from astrozogy._cli import commands
    from astrozogy._common.errors import AstrozogyError

    wording = Wording.of(arguments)
    try:
        with plain_warnings(wording) as arguments.warnings, compilation_notice():
            return getattr(commands, arguments.command)(arguments) or 0
    except BrokenPipeError:
        raise
    except Exception as error:
        if arguments.traceback:
            raise
        if isinstance(error, AstrozogyError | OSError):
            print_message("error", wording(str(error)))
        elif isinstance(error, MemoryError):
            print_message(
                "error", "Out of memory. Set ASTROZOGY_MEMORY_GB lower, to work from the disk."
            )
        else:
            print_message(
                "error", f"Unexpected {error!r}. Please report it, with what --traceback prints."
            )
        return FAILED
