"""Audit the saving over the back-test's reference."""

from marketsim.auditing.evidence import Case

_SAVING = "saving_over_reference_eur_per_vehicle_year"


def check_backtest(case: Case) -> None:
    vehicles = case.rows("vehicles")
    rule = "the saving is what the strategy costs less than the reference"
    case.equal(rule, "vehicles", vehicles[_SAVING], vehicles["revenue_eur_per_vehicle_year"])
