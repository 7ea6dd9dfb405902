"""Audit trades against the calendar, prices and market depth, and positions against delivery."""

from dataclasses import dataclass
from itertools import chain

import numpy as np
import polars as pl

from marketsim.audit.evidence import TOLERANCE, AuditedPool, numbers
from marketsim.runs.schemas import LIMITS
from price_data.arrays import Bools, Floats, Ints, run_positions
from price_data.calendar.gates import Calendar
from price_data.calendar.markets import Market
from price_data.time_units import STEP_HOURS, STEP_MINUTES

_LONGEST_LEAD_STEPS = (4, 12)
"""ID1 applies up to an hour before delivery, ID3 up to three hours, and then ID Full."""
_STEPS_APART = 2**32
"""A gate's step times this, plus a step of delivery, sorts by gate and then by delivery."""


@dataclass(frozen=True)
class Turnover:
    """What a pool's trades come to, for each step."""

    eur_by_market: dict[str, Floats]
    traded_kwh: Floats
    last_eur_mwh: Floats  # the price of the last market, before any order moved it
    other_eur: dict[str, Floats]  # by component of the ledger: imbalance, wear and the spread


@dataclass(frozen=True)
class Products:
    """One market's products by step. Where it does not trade, lengths are 1 quarter hour."""

    quarters: Ints
    block_quarters: Ints
    eur_mwh: Floats
    by_lead_eur_mwh: Floats  # the given prices by step, in a row for each of three lead times
    retrades: bool  # whether a product may trade at several gates
    is_traded: Bools
    spans: Ints  # a row for each span that a gate trades, in order: gate, first step and stop

    @classmethod
    def of(cls, name: str, calendar: Calendar, prices: dict[str, Floats]) -> "Products":
        size, markets = calendar.grid.steps, [it for it in calendar.markets if it.name == name]
        quarters, blocks = np.ones((2, size), int)
        eur_mwh, by_lead, is_traded = np.zeros(size), np.zeros((3, size)), np.zeros(size, bool)
        for market in markets:
            steps = traded_steps(calendar, market)
            quarters[steps], blocks[steps] = market.quarters, market.block_quarters
            eur_mwh[steps] = prices[market.series][steps]
            by_lead[:, steps] = [prices[it][steps] for it in market.indices or [market.series]]
        spans = [
            (gate.step, span.first, span.stop)
            for gate in calendar.gates()
            for span in gate.spans
            if span.firm and span.market.name == name
        ]
        for _, first, stop in spans:
            is_traded[first:stop] = True
        means, retrades = _sums(eur_mwh, quarters) / quarters, any(it.indices for it in markets)
        table = np.array(spans, np.int64).reshape(-1, 3)
        return cls(quarters, blocks, means, by_lead, retrades, is_traded, table)

    def is_open(self, gate: Ints, step: Ints) -> Bools:
        """Return whether each of these gates trades its step."""
        if not len(self.spans):
            return np.zeros(len(step), bool)
        starts = self.spans[:, 0] * _STEPS_APART + self.spans[:, 1]
        at, first, stop = self.spans[starts.searchsorted(gate * _STEPS_APART + step, "right") - 1].T
        return np.asarray((at == gate) & (first <= step) & (step < stop))


class _Trades:
    """A pool's trades in one market, each also split into the quarter hours of its product.

    Attributes:
        gate, first, quarters: For each trade, the steps of its gate and product, and its length.
        trade, step, kwh: For each quarter hour of a trade, its row, its step and its energy.
    """

    def __init__(self, pool: AuditedPool, market: str, products: Products) -> None:
        self.pool, self.market, self.products, grid = pool, market, products, pool.grid
        self.rows = rows = pool.rows("trades").filter(market=market)
        self.gate, self.volume_kwh = grid.steps_of(rows["gate"]), rows["volume_kwh"].to_numpy()
        first = grid.steps_of(rows["time"]).clip(0, grid.steps - 1)
        self.quarters = products.quarters[first]
        self.first = first - first % self.quarters
        self.trade, within = run_positions(self.quarters)
        self.step = self.first[self.trade] + within
        self.kwh = (self.volume_kwh / self.quarters)[self.trade]

    def by_step(self, values: Floats) -> Floats:
        """Sum a value for each quarter hour of a trade by step."""
        return np.bincount(self.step, values, self.pool.grid.steps).astype(float)

    def by_trade(self, values: Floats) -> Floats:
        """Sum a value for each quarter hour of a trade by trade."""
        return np.bincount(self.trade, values, self.rows.height).astype(float)

    def where(self, row: int) -> str:
        seconds = self.rows.select(pl.col("time", "gate").dt.epoch("s")).row(row)
        time, gate = np.array(seconds).astype("M8[s]")
        return f"{self.market} for {time} UTC" + (f", at {gate}" if self.products.retrades else "")


def check_trades(pool: AuditedPool, markets: dict[str, Products]) -> Turnover:
    """Check each trade, and that position + imbalance = delivery over each last product."""
    grid = pool.grid
    is_known = pool.rows("trades")["market"].is_in(list(markets)).all()
    pool.require("trades are in the scenario's markets", "trades", is_known)
    by_market = [_Trades(pool, name, products) for name, products in markets.items()]
    position_kwh, traded_kwh = np.zeros((2, grid.steps))
    eur_by_market, spread_eur = {}, {}
    for trades, held_kwh in zip(by_market, _held_kwh(by_market), strict=True):
        volumes, blocks = trades.by_step(trades.kwh), trades.products.block_quarters
        rule = "orders are flat before a coarser market"
        pool.equal(rule, "trades", volumes, _sums(volumes, blocks) / blocks, grid.label)
        cleared, gross_kwh = _cleared_eur_mwh(trades), trades.by_step(np.abs(trades.kwh))
        _check_market(trades, held_kwh, cleared)
        _check_fills(trades, cleared)
        eur_by_market[trades.market] = trades.by_step(trades.kwh * cleared[trades.trade]) / 1000
        if half := half_spread_eur_mwh(pool, trades.market):
            spread_eur[trades.market] = gross_kwh * half / 1000
        position_kwh += volumes
        traded_kwh += gross_kwh

    last_quarters, last_eur_mwh = np.ones(grid.steps, int), np.zeros(grid.steps)
    for span in chain.from_iterable(map(pool.calendar.closing_spans, range(grid.days))):
        steps = slice(span.first, span.stop)
        last_quarters[steps] = span.market.block_quarters
        last_eur_mwh[steps] = markets[span.market.name].eur_mwh[steps]
    imbalance = pool.delivery["imbalance_kwh"].to_numpy()
    pool.equal(
        "position plus imbalance equals delivery",
        "trades",
        _sums(position_kwh + imbalance, last_quarters),
        _sums(pool.market_kwh, last_quarters),
        lambda step: f"product {grid.label(step)}",
    )
    other_eur = {
        "imbalance": _imbalance_eur(pool, imbalance, last_quarters, last_eur_mwh),
        "wear": pool.delivery["depth_wear_eur"].to_numpy(),
    }
    if spread_eur:
        other_eur["bid_ask_spread"] = np.sum(list(spread_eur.values()), axis=0)
    return Turnover(eur_by_market, traded_kwh, last_eur_mwh, other_eur)


def check_plans(pool: AuditedPool) -> None:
    """Check that in the table `plans`, a position is the sum of all trades up to its gate."""
    if (plans := pool.rows("plans")).is_empty():
        return
    quarters = pl.col("minutes") // STEP_MINUTES
    by_step = pool.rows("trades").with_columns(
        step=pl.int_ranges(quarters), kwh=pl.col("volume_kwh") / quarters
    )
    later = pl.duration(minutes=pl.col("step") * STEP_MINUTES)
    held = by_step.explode("step").sort("gate").select("gate", "kwh", time=pl.col("time") + later)
    held = held.with_columns(pl.col("kwh").cum_sum().over("time"))
    both = plans.sort("gate").join_asof(held, on="gate", by="time", check_sortedness=False)
    rule, found = "a plan's position is the sum of the trades so far", both["position_kwh"]
    pool.equal(rule, "plans", found, both["kwh"].fill_null(0.0), lambda row: str(both["time"][row]))


def traded_steps(calendar: Calendar, market: Market) -> Ints:
    steps = calendar.steps_of(market)
    return steps[steps < calendar.grid.steps]


def half_spread_eur_mwh(pool: AuditedPool, market: str) -> float:
    is_auction = all(known.auction for known in pool.calendar.markets if known.name == market)
    return pool.scenario.depth.half_spread_eur_mwh(market, is_auction) if pool.is_managed else 0.0


def _held_kwh(by_market: list[_Trades]) -> list[Floats]:
    """Return by market, for each trade, the sum of all trades for its product at earlier gates."""
    columns = zip(*((it.step, it.gate[it.trade], it.kwh) for it in by_market), strict=True)
    step, gate, kwh = map(np.concatenate, columns)
    order = np.lexsort((gate, step))
    held, so_far = np.empty(len(step)), np.zeros(by_market[0].pool.grid.steps)
    counts = np.bincount(step)
    firsts = counts.cumsum() - counts
    for earlier in range(counts.max(initial=0)):
        rows = order[firsts[counts > earlier] + earlier]  # The next trade of each step.
        held[rows] = so_far[step[rows]]
        so_far[step[rows]] += kwh[rows]
    parts = np.split(held, np.cumsum([len(it.step) for it in by_market])[:-1])
    return [trades.by_trade(part) for trades, part in zip(by_market, parts, strict=True)]


def _given_eur_mwh(trades: _Trades) -> Floats:
    """Return for each trade the user's last price up to its gate, or else that of its lead time."""
    pool, products, grid = trades.pool, trades.products, trades.pool.grid
    lead = np.searchsorted(_LONGEST_LEAD_STEPS, trades.first - trades.gate)
    eur_mwh = products.by_lead_eur_mwh[lead[trades.trade], trades.step]
    if products.retrades and (own := pool.results.trade_prices).height:
        columns = {"traded": trades.rows["gate"][trades.trade], "time": grid.times(trades.step)}
        wanted = pl.DataFrame(columns | {"index": eur_mwh}).with_row_index("row").sort("traded")
        last = wanted.join_asof(own.sort("traded"), on="traded", by="time", check_sortedness=False)
        eur_mwh = last.sort("row").select(pl.coalesce("price", "index")).to_series().to_numpy()
    return np.asarray(trades.by_trade(eur_mwh) / trades.quarters)


def _cleared_eur_mwh(trades: _Trades) -> Floats:
    """Return the price of each trade, as far as the folder gives a rule for it."""
    pool, market = trades.pool, trades.market
    if market not in pool.mechanisms:
        return _given_eur_mwh(trades) + _price_impact(trades)
    pool.findings.cannot_check(
        f"whether the prices and fills of {market} are right, since your mechanism "
        f"{pool.mechanisms[market]} set them, and what each car paid of them. They are held to "
        "the orders and their limits, and the pools' bills follow from them."
    )
    if pool.is_managed or trades.products.retrades:
        return trades.rows["price_eur_mwh"].to_numpy()
    return _given_eur_mwh(trades)


def _check_fills(trades: _Trades, cleared: Floats) -> None:
    """Check that each trade is a part of its order, and that a limit price decides which part.

    A limit applies to the mean price of a block. Only at the limit itself is a part left open.
    """
    pool, market, rows = trades.pool, trades.market, trades.rows
    if not set(LIMITS) <= set(rows.columns):
        return
    volume, ordered, limited, limit = numbers(rows, ["volume_kwh", *LIMITS])
    start = trades.first - trades.first % trades.products.block_quarters[trades.first]
    block = np.unique(trades.gate * _STEPS_APART + start, return_inverse=True)[1]
    side = np.sign(ordered)
    beyond = side * ((np.bincount(block, cleared) / np.bincount(block))[block] - limit)
    whole, unlimited = np.abs(ordered), np.abs(ordered - limited)
    least = np.where(beyond > -TOLERANCE, unlimited, whole) * (market not in pool.mechanisms)
    most = np.where(beyond > TOLERANCE, unlimited, whole)
    if market in pool.mechanisms:
        # The mechanism may give the part without a limit another price, which hides this part's.
        most = np.where(unlimited > 0, whole, most)
    filled, rule = side * volume, "each order is filled as its limit price allows"
    pool.equal(rule, "trades", volume, side * filled.clip(least, most), trades.where)


def _price_impact(own: _Trades) -> Floats | float:
    """Return slope × net order in MW by trade, and check net order = Σ orders of all pools."""
    pool, market = own.pool, own.market
    slope = pool.scenario.depth.slope_eur_mwh_per_mw(market)
    if not (slope and pool.is_managed):
        return 0.0
    trades = pool.results.trades.filter(market=market)
    rule = "a price moves with the net order of all pools"
    if not pool.require(rule, "trades", "market_volume_kwh" in trades.columns):
        return 0.0
    net_kwh = own.rows["market_volume_kwh"].to_numpy()
    rivals = [(keys, keys.strategy_under(pool.strategy)) for keys in pool.scenario.fleets]
    # The trades of a reference that a pool does not list are not in the folder. And with limits, a
    # rival's trades tell its fills here only if its own market has the same pools' orders.
    is_same_market = (
        "limit_eur_mwh" not in trades
        or trades["limit_eur_mwh"].is_null().all()
        or all(keys.strategy_under(other) == name for keys, name in rivals for _, other in rivals)
    )
    if not (is_same_market and all(strategy in keys.strategies for keys, strategy in rivals)):
        pool.findings.cannot_check(
            f'the net order that moved the prices of "{pool.name}", {pool.strategy}, since the '
            "folder lacks what its rivals traded in that market."
        )
    else:
        orders = pl.concat(trades.filter(pool=keys.name, strategy=name) for keys, name in rivals)
        sums = orders.group_by("gate", "time").agg(net=pl.sum("volume_kwh"))
        expected = own.rows.join(sums, ["gate", "time"], maintain_order="left")["net"]
        pool.equal(rule, "trades", net_kwh, expected, lambda row: market)
    return np.asarray(slope * net_kwh / 1000 / (own.quarters * STEP_HOURS))


def _imbalance_eur(pool: AuditedPool, kwh: Floats, quarters: Ints, last_eur_mwh: Floats) -> Floats:
    """Return imbalance × price + |imbalance| × markup, and check that it is flat in a product.

    If there are two prices, a pool that took more than it bought pays the short one.
    """
    rule = "imbalance is flat over each product"
    pool.equal(rule, "delivery", kwh, _sums(kwh, quarters) / quarters, pool.grid.label)
    if not pool.is_managed:
        return kwh * last_eur_mwh / 1000
    markup = pool.scenario.imbalance.applied_markup_eur_mwh
    price = pool.prices.get("imbalance", last_eur_mwh)
    if "imbalance_short" in pool.prices:
        price = np.where(kwh > 0, pool.prices["imbalance_short"], pool.prices["imbalance_long"])
    return np.asarray(kwh * price + np.abs(kwh) * markup) / 1000


def _check_market(trades: _Trades, held_kwh: Floats, cleared: Floats) -> None:
    """Check each trade's product, gate, price and lots, and its countertrade.

    countertrade = min(|position|, |volume|) if the two have opposite signs, and otherwise 0
    """
    pool, products, rows, where = trades.pool, trades.products, trades.rows, trades.where
    volume, price, countertrade = numbers(rows, ["volume_kwh", "price_eur_mwh", "countertrade_kwh"])
    once = pl.struct("time", "gate") if products.retrades else pl.col("time")
    is_product = (
        products.is_traded[trades.first]
        & (rows["time"] == pool.grid.times(trades.first)).to_numpy()
        & (rows["minutes"].to_numpy() == trades.quarters * STEP_MINUTES)
        & rows.select(once.is_first_distinct()).to_series().to_numpy()
    )
    pool.require("each trade is for a product of its market, once", "trades", is_product, where)
    at_gate = (rows["gate"] == pool.grid.times(trades.gate)).to_numpy()
    at_gate = at_gate & products.is_open(trades.gate, trades.first)
    pool.require("each trade is at its market's gate", "trades", at_gate | ~is_product, where)
    pool.equal("each trade is at its market's price", "trades", price, cleared, where)
    if (lot_mw := pool.scenario.trading.lot_mw) and pool.is_managed:
        lot_kwh = 1000 * lot_mw * rows["minutes"].to_numpy() / 60
        ordered = rows["ordered_kwh"].to_numpy() if "ordered_kwh" in rows else volume
        whole = np.round(ordered / lot_kwh) * lot_kwh
        pool.equal("each order is a whole number of lots", "trades", ordered, whole, where)

    reduced = np.where(held_kwh * volume < 0, np.minimum(np.abs(held_kwh), np.abs(volume)), 0)
    rule = "a countertrade is the part of an order that reduces the position"
    pool.equal(rule, "trades", countertrade, reduced, where)


def _first_steps(quarters: Ints) -> Ints:
    """Return for each step the first step of its product."""
    steps = np.arange(len(quarters))
    return steps - steps % quarters


def _sums(values: Floats, quarters: Ints) -> Floats:
    """Return for each step the sum over its product."""
    first = _first_steps(quarters)
    return np.asarray(np.bincount(first, values)[first], float)
