"""The markets: an operator agent for each, the messages that it exchanges, and how it clears.

Start with `orders.py`. At each gate an operator of `operator.py` quotes, accepts orders, has a
mechanism of `mechanisms.py` clear them, and settles the fills. Its calendar and prices come from
`price_data`.
"""
