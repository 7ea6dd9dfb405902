"""A home or site in words, for the table of assumptions."""

from pathlib import PureWindowsPath

from marketsim.scenario.premises import (
    HEAT_KWH_PER_YEAR,
    HOME_KWH_PER_YEAR,
    FileKeys,
    HeatPumpKeys,
    HomeKeys,
    SiteKeys,
    StorageKeys,
)

_SYNTHETIC = "synthetic"


def meter_rows(keys: HomeKeys) -> list[tuple[str, str]]:
    """Headings and sentences."""
    rows = {
        "Contract": _contract(keys),
        "Building": _load_and_solar(keys),
        "Battery": _battery(keys.battery) if keys.battery else "",
        "Heat pump": _heat_pump(keys.heat_pump) if keys.heat_pump else "",
        "Charging": _chargers(keys),
    }
    return [(heading, text) for heading, text in rows.items() if text]


def _contract(keys: HomeKeys) -> str:
    buy, feed_in = (
        "the market price and fees" if it is None else f"{it:g} €/MWh"
        for it in (keys.buy_eur_mwh, keys.feed_in_eur_mwh)
    )
    said = [f"Import at {buy}, export at {feed_in.removesuffix(' and fees')}."]
    if keys.peak_eur_kw:
        said.append(f"{keys.peak_eur_kw:g} €/kW on each {keys.peak_period}'s peak.")
    if keys.fixed_eur_per_year:
        said.append(f"{keys.fixed_eur_per_year:,g} € a year for the connection.")
    if keys.connection_kw:
        said.append(f"At most {keys.connection_kw:,g} kW in and out.")
    if keys.feed_in_limit_kw is not None:
        said.append(f"At most {keys.feed_in_limit_kw:,g} kW out.")
    if keys.trade:
        said.append(
            f"Cars trade on their own register, for a fee of {keys.traded_fee_eur_mwh:g} €/MWh. "
            "What it takes is fed back on the same day, on which cars do not supply the building."
        )
    if keys.foresight == "full":
        said.append("The whole run is one plan.")
    return " ".join(said)


def _load_and_solar(keys: HomeKeys) -> str:
    usual = 0 if isinstance(keys, SiteKeys) else HOME_KWH_PER_YEAR
    load = _amount(keys.load, keys.load_kwh_per_year, usual)
    solar = f"{keys.solar_kwp:,g} kWp ({_source(keys.solar)})" if keys.solar_kwp else "none"
    return f"Load: {load}. Solar: {solar}."


def _battery(keys: StorageKeys) -> str:
    round_trip = 100 * keys.charge_efficiency * keys.discharge_efficiency
    return (
        f"{keys.capacity_kwh:,g} kWh, {keys.charge_kw:,g} kW in and {keys.discharge_kw:,g} kW out, "
        f"{round_trip:.0f}\u00a0% round trip, {keys.use_eur_mwh:g} €/MWh charged. It starts empty."
    )


def _heat_pump(keys: HeatPumpKeys) -> str:
    cop = f"of {keys.cop:g}" if keys.cop else "by the outdoor temperature, on our own curve"
    return (
        f"{keys.electric_kw:g} kW with a COP {cop}, a heating rod, and a store of "
        f"{keys.storage_kwh:g} kWh that loses {100 * keys.storage_loss_per_hour:g}\u00a0% an hour. "
        f"Heat: {_amount(keys.heat, keys.heat_kwh_per_year, HEAT_KWH_PER_YEAR)}."
    ) + f" Temperature: {_source(keys.temperature)}." * keys.needs_temperature


def _chargers(keys: HomeKeys) -> str:
    said = []
    if isinstance(keys, SiteKeys) and (given := keys.charger_kw):
        powers = list(given.values()) if isinstance(given, dict) else given
        if isinstance(powers, list):
            said.append(
                ", ".join(f"{powers.count(kw)} × {kw:g} kW" for kw in sorted({*powers})) + "."
            )
        else:
            said.append(f"{keys.size} × {powers:g} kW.")
    if keys.losses == "power":
        is_ours = keys.part_load_kw == HomeKeys.model_fields["part_load_kw"].default
        said.append(
            "They reach the cars' efficiency at full power. Below it they lose more, up to "
            f"{keys.part_load_kw:g} kW at no power."
            + " That coefficient is ours: Kern et al. (2022) give none."
            * is_ours
        )
    if keys.standby_kw:
        said.append(f"Each draws {keys.standby_kw:g} kW while a car is plugged in.")
    return " ".join(said)


def _amount(file: FileKeys | None, kwh_per_year: float | None, usual: float) -> str:
    if file and kwh_per_year is None:
        return _source(file)
    kwh = usual if kwh_per_year is None else kwh_per_year
    return f"{kwh:,.0f} kWh a year ({_source(file)})" if kwh else "none"


def _source(file: FileKeys | None) -> str:
    return PureWindowsPath(file.file).name if file else _SYNTHETIC
