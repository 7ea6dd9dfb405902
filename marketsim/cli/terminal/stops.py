"""End a command with a plain message when it is interrupted, or runs out of memory or disk."""

import atexit
import errno
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import FrameType

_STOPPED = (
    "Stopped. Nothing earlier is lost. Run the command again: a sweep or a download carries on "
    "where it was."
)
_NO_ROOM = "its disk is full. Nothing earlier is lost. Make room, or write to another place."
_NO_MEMORY = (
    "There is not enough memory. Nothing earlier is lost. Take fewer cars, days or workers: "
    "docs/reference/limits.md says what each needs."
)


@contextmanager
def stopping_cleanly() -> Iterator[None]:
    """Turn signals into an exception, which removes unfinished files, and say what happened."""
    received: list[int] = []

    def stop(number: int, frame: FrameType | None) -> None:
        received.append(number)
        raise KeyboardInterrupt

    @atexit.register
    def leave() -> None:
        # Python's normal exit would unload libraries that a solver thread may still be using.
        if received:
            os._exit(128 + received[0])

    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        # A signal that is ignored, as under nohup, stays ignored.
        if (number := getattr(signal, name, None)) and signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, stop)
    try:
        yield
    except BaseException as error:
        # Libraries turn an interrupt into errors of their own, above all while they load.
        if received:
            with suppress(OSError):  # The terminal may be gone.
                print(_STOPPED, file=sys.stderr, flush=True)
                sys.stdout.flush()
            sys.exit(128 + received[0])
        if isinstance(error, MemoryError):
            sys.exit(_NO_MEMORY)
        if isinstance(error, OSError) and error.errno == errno.ENOSPC:
            # What is still buffered for standard output would fail again at the exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            sys.exit(f"{error.filename or 'The output'}: {_NO_ROOM}")
        raise
