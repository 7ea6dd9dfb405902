"""Time, zones, calendars, tariffs and prices. Internal: the public API is in `marketsim`."""
