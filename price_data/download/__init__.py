"""Prices from Energy-Charts, SMARD and ENTSO-E. Start at `fetch.download_prices`."""
