"""The markets: an operator agent for each, and the quotes, orders and trades that it exchanges.

Start with `orders.py`. At each gate an operator of `operator.py` quotes, accepts orders, clears and
settles. Its calendar and prices come from `price_data`.
"""
