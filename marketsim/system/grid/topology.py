"""A transmission grid as plain arrays, and its linear load flow."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix

from price_data.arrays import Floats, Ints


@dataclass(frozen=True)
class Branches:
    """A positive flow runs from `bus0` to `bus1`."""

    names: list[str]
    kinds: list[str]
    bus0: Ints
    bus1: Ints
    rating_mw: Floats

    def __len__(self) -> int:
        return len(self.names)

    def leaving(self, buses: int) -> csr_matrix:
        """A row per bus: times the flows, it gives what leaves the bus on them."""
        each = np.arange(len(self))
        at = np.concatenate([self.bus0, self.bus1]), np.tile(each, 2)
        return csr_matrix((np.repeat([1.0, -1.0], len(self)), at), shape=(buses, len(self)))


@dataclass(frozen=True)
class Grid:
    lines: Branches
    """With transformers: all whose flow follows from the injections."""
    links: Branches
    """DC links, whose flow is chosen (Kern and Wendlinger 2022, eq. 5)."""
    reactance: Floats
    """Of each line, in radians per MW."""
    shift: Floats
    """Of the phase in each line, in radians."""
    ptdf: Floats
    """A row per line and a column per bus."""
    island: Ints
    """Of each bus. Only links join islands."""

    @property
    def buses(self) -> int:
        return len(self.island)

    @cached_property
    def islands(self) -> csr_matrix:
        """A row for each, which sums its buses."""
        return csr_matrix((np.ones(self.buses), (self.island, np.arange(self.buses))))

    @cached_property
    def loop_flows_mw(self) -> Floats:
        """What phase shifters drive around their meshes, whatever is injected."""
        driven = -self.shift / self.reactance
        return np.asarray(driven - self.ptdf @ (self.lines.leaving(self.buses) @ driven))

    def flows_mw(self, injected_mw: Floats, links_mw: Floats) -> Floats:
        """Equation 3, with a column per step. An island's buses share any imbalance equally."""
        net = injected_mw - self.links.leaving(self.buses) @ links_mw
        net -= (self.islands @ net / np.bincount(self.island)[:, None])[self.island]
        return np.asarray(self.ptdf @ net + self.loop_flows_mw[:, None])

    def exchanges_mw(self, injected_mw: Floats) -> Floats:
        """The flows on links that the market's trade between islands asks for, by their ratings.

        The market knows no grid, so these may pass a link's limit. Links within an island idle.
        """
        if not len(self.links):
            return np.zeros((0, injected_mw.shape[1]))
        weight = np.sqrt(self.links.rating_mw)
        between = (self.islands @ self.links.leaving(self.buses)).toarray() * weight
        return np.asarray(weight[:, None] * np.linalg.pinv(between) @ (self.islands @ injected_mw))
