"""Whether a meter file covers a run."""

from pathlib import Path

import numpy as np

from marketsim.meters.meter import COARSE_SECONDS, Meter, Meters
from price_data.arrays import Ints
from price_data.errors import InputError, roughly
from price_data.timegrid import STEP_SECONDS, STEPS_PER_DAY, TimeGrid

_SILENCE_DAYS = 7


def check_coverage(
    path: Path, read: Meters, grid: TimeGrid, skip_gaps: bool, way_out: str
) -> list[str]:
    """Refuse the first gap, or say how much is skipped. `way_out` tells how to skip gaps."""
    begins = np.concatenate([_steps(meter.begins, grid) for meter in read.meters])
    lasts = np.concatenate([_steps(meter.ends - 1, grid) for meter in read.meters])
    if not len(begins):
        raise InputError(f"{path}: the file holds no value, or only one reading.")
    first, stop = int(begins.min()), int(lasts.max()) + 1
    covers = (
        f"{path}: the file covers {grid.label(first)} to {grid.label(stop)}, but the run "
        f"{grid.start} to {grid.end}. Change start and end"
    )
    if stop <= 0 or first >= grid.steps:
        raise InputError(f"{covers}.")
    slack = _SILENCE_DAYS * STEPS_PER_DAY if read.are_records else 1
    if not skip_gaps and (first > slack or stop < grid.steps - slack):
        raise InputError(f"{covers}, or {way_out}.")
    if read.are_records:
        return _check_records(path, begins, grid, skip_gaps, way_out)
    unknown = 0
    for meter in read.meters:
        is_gap = ~meter.is_known(grid)
        # Readings are seldom taken on the stroke of midnight.
        is_gap[[0, -1]] &= is_gap[[1, -2]]
        unknown += int(is_gap.sum())
        if unknown and not skip_gaps:
            begin = int(is_gap.argmax())
            end = begin + int(np.append(is_gap[begin:], False).argmin())
            raise InputError(f"{path}{_gap(meter, begin, end, grid)} Add it, or {way_out}.")
    share = unknown / grid.steps / len(read.meters)
    gaps = f"Gaps and resets are left out: {roughly(100 * share, 2)} % of the time."
    return [gaps] * bool(unknown) + _coarse_notes(read, grid)


def _steps(seconds: Ints, grid: TimeGrid) -> Ints:
    return (seconds - int(grid.origin.timestamp())) // STEP_SECONDS


def _gap(meter: Meter, begin: int, end: int, grid: TimeGrid) -> str:
    whose = "".join(
        f' of {kind} "{name}"'
        for kind, name in (("vehicle", meter.vehicle), ("pool", meter.pool))
        if name
    )
    what = f"the energy{whose} from {grid.label(begin)} to {grid.label(end)} is not known."
    for second, fault in meter.faults:
        if begin <= _steps(np.array(second), grid) < end:
            return f", {fault}, so {what}"
    return f": {what}"


def _check_records(
    path: Path, begins: Ints, grid: TimeGrid, skip_gaps: bool, way_out: str
) -> list[str]:
    inside = np.sort(begins[(begins >= 0) & (begins < grid.steps)])
    edges = np.concatenate([[0], inside, [grid.steps]])
    silences = np.flatnonzero(np.diff(edges) > _SILENCE_DAYS * STEPS_PER_DAY)
    if len(silences) and not skip_gaps:
        begin, end = edges[silences[0] : silences[0] + 2]
        raise InputError(
            f"{path}: no record begins from {grid.label(begin)} to {grid.label(end)}, which is "
            f"over {_SILENCE_DAYS} days. Add those that are missing, or {way_out}."
        )
    if len(silences):
        days = np.diff(edges)[silences].sum() / STEPS_PER_DAY
        return [f"Stretches without any record are left out: {days:.0f} of {grid.days} days."]
    first, last = (grid.moment(step).date() for step in (begins.min(), begins.max()))
    is_short = first > grid.start or last < grid.end
    return [f"The records run only from {first} to {last}."] * is_short


def _coarse_notes(read: Meters, grid: TimeGrid) -> list[str]:
    coarse = total = 0.0
    for meter in read.meters:
        is_inside = (_steps(meter.ends - 1, grid) >= 0) & (_steps(meter.begins, grid) < grid.steps)
        total += meter.kwh[is_inside].sum()
        coarse += meter.kwh[is_inside & (meter.ends - meter.begins > COARSE_SECONDS)].sum()
    if not coarse:
        return []
    return [
        f"{100 * coarse / total:.3g} % of the energy lies in intervals of more than an hour. It is "
        "spread evenly over them, since the file does not say when it flowed."
    ]
