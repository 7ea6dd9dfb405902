"""Tables of trips, of charging, and those of other mobility tools, as diaries."""
