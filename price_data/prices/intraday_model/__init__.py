"""A statistical model of intraday prices, for zones that have only day-ahead prices.

Start with `equations.py`. `drawing.py` draws prices from the equations, and `fitting.py` fits their
coefficients. `docs/method/price-models.md` gives the method.
"""
