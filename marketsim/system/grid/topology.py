"""A transmission grid as plain arrays, and its linear load flow."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix

from price_data.arrays import Floats, Ints


@dataclass(frozen=True)
class Branches:
    """Lines, transformers or DC links. A positive flow runs from `bus0` to `bus1`."""

    names: list[str]
    kinds: list[str]
    bus0: Ints
    bus1: Ints
    rating_mw: Floats

    def __len__(self) -> int:
        return len(self.names)

    def leaving(self, buses: int) -> csr_matrix:
        """Return the incidence matrix, which turns flows by branch into what leaves each bus."""
        branches = np.arange(len(self))
        entries = np.concatenate([self.bus0, self.bus1]), np.tile(branches, 2)
        return csr_matrix((np.repeat([1.0, -1.0], len(self)), entries), shape=(buses, len(self)))


@dataclass(frozen=True)
class Grid:
    """The buses and branches of a network (Kern and Wendlinger 2022, eq. 3 and 5)."""

    lines: Branches  # with transformers: all branches whose flow follows from the injections
    links: Branches  # DC links, whose flow is chosen
    reactance: Floats  # by line, in radians per MW
    shift: Floats  # the phase shift by line, in radians
    ptdf: Floats  # the power transfer distribution factors, by line and bus
    island: Ints  # by bus; only links join islands

    @property
    def buses(self) -> int:
        return len(self.island)

    @cached_property
    def islands(self) -> csr_matrix:
        """The matrix that sums the buses of each island."""
        return csr_matrix((np.ones(self.buses), (self.island, np.arange(self.buses))))

    @cached_property
    def loop_flows_mw(self) -> Floats:
        """The flows that phase shifters drive around their meshes, whatever is injected."""
        driven = -self.shift / self.reactance
        return np.asarray(driven - self.ptdf @ (self.lines.leaving(self.buses) @ driven))

    def flows_mw(self, injected_mw: Floats, links_mw: Floats) -> Floats:
        """Return PTDF × injections by line and period. An island's buses share any imbalance."""
        net = injected_mw - self.links.leaving(self.buses) @ links_mw
        net -= (self.islands @ net / np.bincount(self.island)[:, None])[self.island]
        return np.asarray(self.ptdf @ net + self.loop_flows_mw[:, None])

    def exchanges_mw(self, injected_mw: Floats) -> Floats:
        """Return the flows on links that trade between islands asks for, shared by rating.

        The market knows no grid, so these may pass a link's limit. Links within an island idle.
        """
        if not len(self.links):
            return np.zeros((0, injected_mw.shape[1]))
        weight = np.sqrt(self.links.rating_mw)
        between = (self.islands @ self.links.leaving(self.buses)).toarray() * weight
        return np.asarray(weight[:, None] * np.linalg.pinv(between) @ (self.islands @ injected_mw))
