"""The period of a run whose only dated inputs are the files of homes and sites."""

from datetime import UTC, date, datetime

from marketsim.inputs.files import InputFiles
from marketsim.inputs.shared import SharedInputs
from marketsim.keys.kinds import FIRST_DAY, LAST_DAY
from marketsim.keys.premises import HomeKeys
from marketsim.keys.scenario import Scenario
from marketsim.keys.scenario_file import Source
from marketsim.meters.series_steps import whole_days
from marketsim.premises.files import PremisesFiles
from price_data.errors import InputError
from price_data.formats.vocabulary import zone_code
from price_data.timegrid import EXCHANGE_CLOCK
from price_data.zones import clock_or_exchange


def with_period_of_files(scenario: Scenario, source: Source, shared: SharedInputs) -> Scenario:
    """Without prices of its own, `start` and `end` default to the days that all files cover."""
    has_prices = scenario.prices.file or scenario.prices.source or scenario.system
    if has_prices or (scenario.start and scenario.end):
        return scenario
    clock = clock_or_exchange(zone_code(scenario.prices.zone or "DE_LU"))
    series: dict[str, tuple[date, date]] = {}
    records: list[date] = []
    for index, keys in enumerate(scenario.fleets):
        if not isinstance(keys, HomeKeys):
            continue
        files = PremisesFiles(scenario, index, clock, InputFiles(source), shared)
        for kind, named in files.named.items():
            if named.year is None and (days := whole_days(files.series(kind)[0], named, clock)):
                series[f"{named.file} ({kind})"] = days
        if keys.has_records:
            _, sessions, _ = files.sessions()
            first, last = sessions["second"].to_numpy(), sessions["last_second"].to_numpy()
            records += [_day(first.min()), _day(max(last.max() - 1, first.max()))]
    # Records say nothing of the days on which nobody came.
    spans = list(series.values()) or [(min(records), max(records))] if series or records else []
    if not spans:
        return scenario
    start, end = max(FIRST_DAY, *(it[0] for it in spans)), min(LAST_DAY, *(it[1] for it in spans))
    if start > end:
        covers = "; ".join(f"{name} {first} to {last}" for name, (first, last) in series.items())
        raise InputError(
            f"{source.place(('start',))}: the files have no day in common ({covers}). Set start "
            "and end, and let another year stand in, as with homes.load.year."
        )
    if series and records and start <= max(records) and min(records) <= end:
        start, end = max(start, min(records)), min(end, max(records))
    start, end = scenario.start or min(start, scenario.end or start), scenario.end or end
    return scenario.model_copy(update={"start": start, "end": max(start, end)})


def _day(second: int) -> date:
    return datetime.fromtimestamp(int(second), UTC).astimezone(EXCHANGE_CLOCK).date()
