"""The columns of a run folder's tables."""
