"""The forecast prices at each gate of a small scenario, without running it."""

from datetime import datetime

import numpy as np

from marketsim.inputs.preparation import prepare
from marketsim.scenario.reader import load_scenario
from tests.helpers import BERLIN, scenario


class Quotes:
    def __init__(self, keys, shared=None):
        self.inputs = prepare(*load_scenario(keys), shared)
        self.grid, self.notes = self.inputs.calendar.grid, " ".join(self.inputs.notes)
        forecast = self.inputs.make_forecast()
        self.by_gate = {
            gate.step: (
                gate.spans[0].first,
                np.concatenate([forecast.prices(gate, span) for span in gate.spans]),
            )
            for gate in self.inputs.calendar.gates()
            if gate.spans
        }

    def at(self, gate, time, quarters=None):
        """Return a gate's forecast for a time. Write both like `2019-06-03 12:00`, Berlin time."""
        first, prices = self.by_gate[self._step(gate)]
        prices = prices[self._step(time) - first :]
        return prices[0] if quarters is None else prices[:quarters].tolist()

    def _step(self, text):
        moment = datetime.fromisoformat(text).replace(tzinfo=BERLIN)
        return int(moment.timestamp() - self.grid.origin.timestamp()) // 900


def quotes(folder, prices, markets=("day_ahead",), **tables):
    return Quotes(scenario(folder, prices, markets=markets, **tables))
