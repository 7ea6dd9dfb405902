"""Measure how long `marketsim.testing.check` takes for the scenarios that the kit draws."""

import time
from typing import Any

import numpy as np
from hypothesis import given, settings

from marketsim.testing import check, scenarios


class Optimal:
    def plan(self, seen: Any) -> Any:
        return seen.optimise(seen.price_eur_mwh)


def main() -> None:
    seconds = []

    @settings(max_examples=100, deadline=None, derandomize=True)
    @given(scenarios(Optimal))
    def measure(scenario: dict[str, Any]) -> None:
        began = time.perf_counter()
        check(scenario)
        seconds.append(time.perf_counter() - began)

    measure()
    # The first example loads the compiled code.
    median, ninth_decile, longest = np.quantile(seconds[1:], [0.5, 0.9, 1])
    print(f"Target 0.2 s. Median {median:.2f} s, 90 % {ninth_decile:.2f} s, most {longest:.2f} s.")


if __name__ == "__main__":
    main()
