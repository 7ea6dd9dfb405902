"""From a finished run to its folder."""
