"""The wall clock, in one place so that tests need not wait."""

import time
from datetime import UTC, datetime

sleep = time.sleep


def now() -> datetime:
    return datetime.now(UTC)
