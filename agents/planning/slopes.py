"""A step's cost as a piecewise linear function of the change in stock."""

from agents.compiled import compiled
from agents.planning.problem import Record

Four = tuple[float, float, float, float]


@compiled
def step_slopes(step: Record, gain: float, loss: float) -> tuple[Four, Four]:
    """Slopes and lengths of four pieces, from full discharge up to full charge.

    Two pieces lie on each side of idling, and meet at the position, where the trading fee turns
    from a saving into a cost. Each side is convex. Together they are not when a price is so
    negative that burning energy in losses would pay. Lengths may be zero.
    """
    fee = step["trading_eur_mwh"]
    position = step["position_kwh"] if fee > 0 else 0.0
    sold = min(max(-position, 0.0), step["discharge_kwh"])
    bought = min(max(position, 0.0), step["charge_kwh"])
    sell, buy = step["sell_eur_mwh"], step["buy_eur_mwh"]
    per_gain, per_loss = 1 / gain, 1 / loss
    return (
        ((sell - fee) * loss, (sell + fee) * loss, (buy - fee) * per_gain, (buy + fee) * per_gain),
        (
            (step["discharge_kwh"] - sold) * per_loss,
            sold * per_loss,
            bought * gain,
            (step["charge_kwh"] - bought) * gain,
        ),
    )
