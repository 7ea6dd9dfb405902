"""What an aggregator holds: its cars and their trips, their positions, and its money.

Start with `pool.py`, which describes a pool, and `fleet.py`, which holds its state during a run.
`delivery.py` moves the batteries, and `billing.py` prices the result.

Every euro is booked by `Ledger.post`. Most new fees need no code, since `Billing` books each
component of a tariff. One that these cannot express goes into `Billing.book_trade` if it falls on
orders, into `Billing.book_day` if on metered energy or time, and into `Prosumer._contract_lines` in
`aggregator.py` if it is part of a meter's contract. For plans to respond, it must also be in
`Tariff.rates`. The audit works out each fee on its own, in `marketsim/audit/`.
"""
