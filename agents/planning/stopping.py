"""Let Ctrl-C through while a solver works. Python sees a signal only between its own steps."""

import threading
from collections.abc import Callable

_WAKE_SECONDS = 0.2
"""The signal may reach another thread, which does not end the main one's wait."""


def run_stoppably(solve: Callable[[], object], stop: Callable[[], object]) -> None:
    """`solve` must release the GIL. After an interrupt it is told to `stop`, and left behind."""
    if threading.current_thread() is not threading.main_thread():
        solve()
        return
    errors: list[BaseException] = []

    def work() -> None:
        try:
            solve()
        except BaseException as error:
            errors.append(error)

    thread = threading.Thread(target=work, name="solver", daemon=True)
    try:
        thread.start()
        while thread.is_alive():
            thread.join(_WAKE_SECONDS)
    except BaseException:
        stop()
        raise
    if errors:
        raise errors[0]
