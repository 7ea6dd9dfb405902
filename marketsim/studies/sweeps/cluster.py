"""Connect to Dask: start local workers, or join an existing cluster."""

import logging
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from multiprocessing import resource_tracker
from types import ModuleType

import dask
from distributed import Client, LocalCluster

from price_data.errors import InputError
from price_data.files.locks import temporary_folder

_CONNECT_SECONDS = 10
_LOCAL_CONFIG = {
    # Each worker has one core, and more threads would only get in each other's way.
    "distributed.nanny.pre-spawn-environ": {
        **dict.fromkeys(["POLARS_MAX_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], 1),
        "MALLOC_TRIM_THRESHOLD_": None,
    },
    "distributed.worker.multiprocessing-method": "spawn",
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.scheduler.allowed-failures": 1,
    # Without a dashboard nobody reads these measurements, and they take time from the workers.
    "distributed.admin.tick.interval": "10s",
    "distributed.admin.tick.cycle": "60s",
    "distributed.admin.tick.limit": "1h",
    "distributed.admin.system-monitor.interval": "60s",
    "distributed.admin.system-monitor.disk": False,
    "distributed.client.scheduler-info-interval": "60s",
    "distributed.scheduler.active-memory-manager.start": False,
}


@contextmanager
def connect(scheduler: str | None, workers: int) -> Iterator[Client]:
    """Yield a client of the scheduler at this address, or with None of new local workers."""
    with ExitStack() as stack:
        stack.enter_context(_quiet())
        stack.enter_context(
            dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"})
        )
        join = partial(Client, timeout=_CONNECT_SECONDS, set_as_default=False)
        if scheduler is None:
            with _signals_delayed(), _interrupt_blocked():
                client = stack.enter_context(join(stack.enter_context(_local_cluster(workers))))
            yield client
            return
        try:
            client = stack.enter_context(join(scheduler))
        except (OSError, ValueError) as error:
            detail = str(error).partition("\n")[0][:120]
            raise InputError(f"{scheduler}: no Dask scheduler answers there ({detail}).") from None
        yield client


@contextmanager
def _local_cluster(workers: int) -> Iterator[LocalCluster]:
    # A spawned process would run the user's script again, unless that guards itself.
    main = sys.modules["__main__"]
    sys.modules["__main__"] = ModuleType("__main__")
    try:
        with (
            temporary_folder() as scratch,
            dask.config.set({**_LOCAL_CONFIG, "temporary-directory": str(scratch)}),
            LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                dashboard_address=None,
                memory_limit=None,
                scheduler_sync_interval=60,
                silence_logs=logging.CRITICAL,
            ) as cluster,
        ):
            yield cluster
    finally:
        sys.modules["__main__"] = main


@contextmanager
def _signals_delayed() -> Iterator[None]:
    """Delay signals until the block ends, since Dask cannot close a half-started cluster."""
    numbers = (signal.SIGINT, signal.SIGTERM)
    is_main = threading.current_thread() is threading.main_thread()
    handlers = {number: signal.getsignal(number) for number in numbers if is_main}
    waiting: list[int] = []
    with ExitStack() as stack:
        for number, handler in handlers.items():
            if callable(handler):
                signal.signal(number, lambda number, frame: waiting.append(number))
                stack.callback(signal.signal, number, handler)
        yield
    if waiting:
        signal.raise_signal(waiting[0])


@contextmanager
def _interrupt_blocked() -> Iterator[None]:
    """Make processes started in the block ignore Ctrl-C, which this process handles for them."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # Starting it later would unblock the signal.
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence Dask's log, since whatever goes wrong with a case is reported with that case."""
    logger = logging.getLogger("distributed")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)
