"""A Hypothesis strategy for fee regimes."""

from datetime import date

from hypothesis import strategies as st


def _one_of(*values):
    return st.sampled_from(values)


def _limits(on):
    """They fall within the days of `worlds.STARTS`, or just miss them."""
    hours = ["22-6", "07:00-24:00"] + ["21:30-05:45", ["1:15-2:30", "17-20"]] * (on != "trade")
    limits = {
        "hours": _one_of(*hours),
        "weekdays": _one_of("mon-fri", "sun", "sat-mon"),
        "season": _one_of("oct-mar", "31 mar-3 jun", ["jun", "27 oct"]),
        "start": _one_of(date(2019, 3, 31), date(2019, 6, 4)),
        "end": _one_of(date(2019, 6, 4), date(2019, 10, 27)),
    }
    if on != "trade":
        limits["places"] = _one_of(["home"], ["work", "public"], ["home", "public"])
    chosen = st.lists(_one_of(*limits), max_size=2, unique=True)
    return chosen.flatmap(lambda keys: st.fixed_dictionaries({key: limits[key] for key in keys}))


@st.composite
def _components(draw):
    on = draw(_one_of("import", "import", "import", "export", "trade", "year"))
    if on == "year":
        return {
            "eur_per_year": draw(_one_of(120.0, -110.0)),
            "strategies": draw(_one_of([], ["bidirectional"], ["unmanaged", "smart"])),
            "start": draw(_one_of(date(2019, 1, 1), date(2019, 6, 4))),
        }
    keys = {"on": on, "recipient": draw(_one_of("grid operator", "state", "supplier"))}
    if on == "import":
        keys["refund"] = draw(_one_of("export_and_losses", "export", "none"))
        keys["bears_vat"] = draw(st.booleans())
    may_pay_out = on != "trade" and keys.get("refund", "none") == "none"
    rates = _one_of(1.5, 0.2) if on == "trade" else _one_of(60.0, 4.0, *[-15.0] * may_pay_out)
    others = [{"eur_mwh": draw(rates), **draw(_limits(on))} for _ in range(draw(_one_of(0, 1, 2)))]
    own = draw(_limits(on)) if draw(_one_of(False, False, True)) else {}
    return {**keys, **own, "eur_mwh": draw(rates), "rates": others}


@st.composite
def fee_tables(draw):
    """A scenario's `fees`. It names no pool, and only built-in strategies."""
    components = draw(st.lists(_components(), min_size=1, max_size=3))
    return {
        "purchase_eur_mwh": draw(_one_of(0.0, 18.0)),
        "trading_eur_mwh": draw(_one_of(0.0, 0.0, 1.5)),
        "vat": draw(_one_of(0.0, 0.19)),
        "aggregator_share": draw(_one_of(0.0, 0.3)),
        "components": [{"name": f"fee {at}", **keys} for at, keys in enumerate(components)],
    }
