"""The subcommands of `marketsim`, a module for each group. Their docstrings are `--help` text."""
