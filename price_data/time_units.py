"""The length of a step in several units, the type of a time column, and the limits on dates."""

from datetime import timedelta

import polars as pl

STEP_MINUTES = 15
STEP_HOURS = STEP_MINUTES / 60
STEPS_PER_HOUR = 60 // STEP_MINUTES
STEPS_PER_DAY = 24 * STEPS_PER_HOUR
"""The number of steps on a day without a clock change."""
LAST_YEAR = 2099
"""The last year that is accepted. Polars knows no summer time after it, whereas Python does."""
MOST_DAYS = 50 * 366
"""The longest period of a run, and of the data that a file gives for one meter or car."""
STEP = timedelta(minutes=STEP_MINUTES)
STEP_SECONDS = STEP_MINUTES * 60
STEP_MICROSECONDS = STEP_SECONDS * 1_000_000
TIME = pl.Datetime("us", "UTC")
"""The type of every time column."""
