"""Turn stored results into a page, a notebook's view or chart files.

Start with `document.py`: a `Report` has `Section`s, which hold blocks such as `Table` and `Chart`.
`run.py`, `system.py`, `sweep.py`, `system_sweep.py`, `comparison.py` and `mobility.py` each build
one kind of report, and `rendering.py` renders any of them. `reports.py` is what the API calls.

To add a section, write a function in the module of that kind of report, and add its name to the
list in that module's `..._report` function. A function that yields nothing adds no section:

    def _public_charging(results: Results) -> Iterator[Section]:
        kwh = pl.col("public_kwh") / pl.col("weight") / scenario_of(results).grid().years
        bars = results.summary.select(name=pl.format("{}, {}", "pool", "strategy"), kwh=kwh)
        x, y = charts.scale_axis("kwh", "kWh per car and year"), charts.rows_axis("name")
        spec = charts.plot(bars, "bar", charts.rows_height(bars["name"]), x=x, y=y)
        yield Section("Public charging", [Chart(spec, "Energy charged on the road.")])

The summary's `public_kwh` is that of all `weight` cars over the run, hence the division. Text is
escaped for you. A chart carries the report's caveat, and `marketsim report --charts` saves it.
"""
