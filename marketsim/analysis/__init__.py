"""Figures worked out from finished runs: comparisons, appraisals, rankings and curves."""
