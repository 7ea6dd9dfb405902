"""Download prices from Energy-Charts, SMARD or ENTSO-E, through a cache on disk.

Start with `download_prices` in `fetch.py`. `providers.py` knows what to ask each service, and
`transport.py` sends the requests.
"""
