"""Short names for the columns that studies turn on."""

GAIN = "gain_over_smart_eur_per_vehicle_year"
REVENUE = "revenue_eur_per_vehicle_year"
SAVING = "saving_over_reference_eur_per_vehicle_year"
