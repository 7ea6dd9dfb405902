"""Turn stored results into a page, a notebook's view or chart files.

Start with `document.py`: a `Report` has `Section`s, which hold blocks such as `Table` and `Chart`.
`run.py`, `system.py`, `sweep.py`, `system_sweep.py`, `comparison.py` and `mobility.py` each build
one kind of report, and `rendering.py` renders any of them. `reports.py` is what the API calls.

To add a section, write a function in the module of that kind of report, and add its name to the
list in that module's `..._report` function. A function that yields nothing adds no section:

    def _public_charging(results: Results) -> Iterator[Section]:
        rows = results.summary.select("pool", "strategy", "public_kwh").rows()
        cells = [[pool, strategy, whole(kwh)] for pool, strategy, kwh in rows]
        yield Section("Public charging", [Table(["Pool", "Strategy", "kWh"], cells)])

Blocks hold plain text, which is escaped for you. Build a `Chart` with `charts.plot`. It then
carries the report's caveat, and `marketsim report --charts` saves it under its heading.
"""
