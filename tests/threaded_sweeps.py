"""Sweep on a thread of this process. Starting worker processes would take seconds each time."""

from unittest import mock

from distributed import LocalCluster


def threaded_sweeps():
    """A context in which local sweeps start no process."""

    def cluster(**keys):
        return LocalCluster(**keys | {"processes": False, "protocol": "tcp", "n_workers": 1})

    return mock.patch("marketsim.studies.sweeps.cluster.LocalCluster", cluster)
