"""From a scenario and its files to the arrays of a run."""
