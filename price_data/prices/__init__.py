"""Market prices, from a file, a download or a model to the arrays that a run trades at.

Files become a `PriceSet` (`price_set.py`), a table with a row for each price. `market_choice.py`
fits the calendar to it, and `run_prices.py` puts it on the run's time grid. Start with those.
"""
