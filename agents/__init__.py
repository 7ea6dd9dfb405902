"""Who acts in a run. Internal: the public API is in `marketsim`."""
