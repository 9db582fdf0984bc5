"""Hourly electric load from the exports of PJM and other grid operators, or from a file of one's own."""

import re
from dataclasses import replace
from typing import Any
from zoneinfo import available_timezones

import pandas as pd

from polysuperset.data._clock import check_timezone
from polysuperset.data._dates import check_dayfirst
from polysuperset.data._files import Given, Source, opening
from polysuperset.data._intervals import HOUR, TIME_OF_DAY, timed_rows
from polysuperset.data._numbers import Spelling, is_number, refuse_missing_value_codes
from polysuperset.data._periods import PERIOD
from polysuperset.data._table import UNIT, Table, read_table, report, words
from polysuperset.errors import InputError

MAX_FILLED_HOURS = 6
AREA_NAMES = (
    "(load|forecast) ?area$",
    "^area( name| code)?$",
    "^(load )?zone( name)?$",
    "^sub ?region$",
    "^(balancing authority|ba|respondent)( code)?$",
    "^region( code| id)?$",
    "^name$",
)
NOT_AN_AREA = (
    r"\b(actual|total|day ahead|forecast|metered|hourly|load|demand|power|consumption|value|in|bzn|[kmg]?wh?)\b"
)
MEGAWATTS = {"w": 1e-6, "kw": 1e-3, "mw": 1.0, "gw": 1e3}


def read_load(
    path: Given,
    area: str | None = None,
    column: str | None = None,
    stamps: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    timezone: str | None = None,
    na_values: Any = None,
) -> pd.Series:
    """Read hourly load in MW, indexed by the time-zone-aware start of each hour, in time order.

    Whatever was filled, dropped or assumed is given in a warning and in `.attrs["notes"]`. A file that cannot be read
    with certainty raises InputError. Each argument overrules what the file suggests.

    Args:
        path: a text file, an .xlsx file, or a DataFrame.
        area: one area, in any letter case, of a file with several.
        column: the heading of the load's column.
        stamps: "beginning" or "ending", as a stamp begins or ends its interval.
        dayfirst: whether 01/02/2024 is in February.
        decimal: the decimal mark, "." or ",".
        timezone: the zone of the clock, such as "Europe/Paris".
        na_values: numbers or texts that mean "missing", such as [-9999]; [] says that every number is data.
    """
    if stamps not in (None, "beginning", "ending"):
        raise InputError(f"stamps must be 'beginning', 'ending' or None, not {stamps!r:.60}.")
    check_dayfirst(dayfirst)
    spelling = Spelling.checked(decimal, na_values, path)
    check_timezone(timezone)
    notes: list[str] = []
    with opening(path) as file:
        table = read_table(file, spelling, notes)
        timezone = timezone or _zone_of(file)
        area = None if area is None else str(area).strip().upper()
        labels = _area_column(table, area)
        name = ""
        if labels:
            areas = table.labels(labels[0])
            name = _choose(sorted(areas.unique()), area)
            table = replace(table, cells=table.cells[areas == name])
        chosen = _load_column(table, area, labels) if column is None else _asked_column(table, column, area, labels)
        values = table.numbers(chosen)
        refuse_missing_value_codes(values[values != 0], table.names[chosen], spelling)
        rows = timed_rows(table, values, stamps, dayfirst, timezone)
        readings = _one_value_each(rows.assign(mw=rows.mw * _megawatts(table, chosen, rows.step)), notes)
        load = _fill(_hourly(readings, notes), rows.time, notes)
    load = load.rename(name or _area_in(table.names[chosen]) or "MW").rename_axis("time")
    report(load, file, notes)
    return load


def _zone_of(source: Source) -> str | None:
    """The named zone of a DataFrame's stamps, of which their text keeps only the offsets."""
    if not isinstance(source, pd.DataFrame):
        return None
    zones = (str(getattr(kind, "tz", "")) for kind in (source.index.dtype, *source.dtypes))
    return next((zone for zone in zones if "/" in zone and zone in available_timezones()), None)


def _area_column(table: Table, area: str | None) -> list[int]:
    """The column that names each row's area, if there is one. Any column of text that holds `area` will do."""
    labels = table.find(*AREA_NAMES, among=table.filled())[:1]
    if area:
        text = [c for c in table.cells if c not in table.dated and not is_number(table.cells[c].iloc[0])]
        for c in labels + text:
            if area in map(str.upper, table.cells[c].unique()):
                return [c]
    return labels


def _area_in(heading: str) -> str:
    """'DUQ_MW' gives 'DUQ', and 'Actual load' gives ''."""
    return " ".join(re.sub(NOT_AN_AREA, "", words(heading)).upper().split())


def _asked_column(table: Table, column: str, area: str | None, labels: list[int]) -> int:
    chosen = table.named(column, "column")
    if area and not labels and area != _area_in(table.names[chosen]):
        table.notes.append(f"No row names an area, so area={area!r} was not used.")
    return chosen


def _load_column(table: Table, area: str | None, labels: list[int]) -> int:
    numeric = [c for c in table.numeric() if c not in labels + table.find(TIME_OF_DAY) + table.find(PERIOD)]
    if not numeric:
        raise InputError(f"there are no load values{f' for {area}' if area else ''}. Choose another area or file.")
    loads = table.find("load|demand|consumption", "[kmg]wh?", among=numeric) or numeric
    forecasts = table.find("forecast", among=loads)
    actual = [c for c in loads if c not in forecasts] or loads
    revised = table.find("adjusted|imputed", among=actual)
    actual = [c for c in actual if c not in revised] or actual
    names = {c: _area_in(table.names[c]) for c in numeric}
    if area and not labels:
        asked = [c for c in numeric if words(area) in (words(names[c]), words(table.names[c]))]
        actual = [c for c in asked if c in actual] or asked or actual
        if not asked and (len(actual) > 1 or names[actual[0]]):
            _choose([names[c] or table.names[c] for c in actual], area)
        elif not asked:
            table.notes.append(f"The file names no area, so area={area!r} was not used.")
    if len(actual) > 1:
        arguments = "column=..." if labels or area else "column=... or area=..."
        headings = ", ".join(table.names[c] for c in actual)
        raise InputError(f"several columns could be the load: {headings}. Choose one with {arguments}")
    if len(numeric) > 1 and (labels or not area or forecasts or revised):
        table.notes.append(f"Took the load from the column {table.names[actual[0]]!r}; column=... picks another.")
    return actual[0]


def _megawatts(table: Table, column: int, step: pd.Series) -> pd.Series | float:
    """One unit of the column in MW. Energy is spread evenly over its interval."""
    elsewhere = [cell for c in table.find("units?") for cell in table.cells[c].unique()] or [table.title]
    named = UNIT.findall(words(table.names[column]))
    units = set(named or UNIT.findall(" ".join(elsewhere).lower())) or {("mw", "")}
    if len(units) > 1:
        raise InputError(f"the file names several units. Use one, and put it alone in {table.names[column]!r}.")
    power, hours = units.pop()
    if not named and power != "mw":
        table.notes.append(f"Converted the load to MW from the unit that the file names, {power}{hours}.")
    return MEGAWATTS[power] * (HOUR / step if hours else 1)


def _choose(areas: list[str], area: str | None) -> str:
    if area in areas or (area is None and len(areas) == 1):
        return area or areas[0]
    fault = "the file holds several areas" if area is None else f"the file has no area {area!r}"
    raise InputError(f"{fault}. Choose one with area=..., from: {', '.join(areas[:100])}.")


def _one_value_each(rows: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    rows = rows.dropna(subset=["time", "mw"])
    if rows.empty:
        raise InputError("no hour has a load. Choose another area or file.")
    latest = rows[rows.issue == rows.groupby("time").issue.transform("max")]
    if len(latest) < len(rows):
        notes.append(f"Kept the latest forecast of each hour and dropped {len(rows) - len(latest)} older one(s).")
    distinct = latest.drop_duplicates(["time", "mw"])
    if len(distinct) < len(latest):
        notes.append(f"Dropped {len(latest) - len(distinct)} repeated row(s).")
    if (clash := distinct.time.duplicated()).any():
        time = distinct.time[clash].iloc[0]
        first, second = distinct.index[distinct.time == time][:2]
        raise InputError(
            f"lines {first} and {second} give different loads for {time:%Y-%m-%d %H:%M}. If they are for different "
            "places, choose one with area=...; if the clocks changed, give their zone as timezone=...; "
            "or else delete one."
        )
    return distinct.set_index("time").sort_index()


def _hourly(readings: pd.DataFrame, notes: list[str]) -> pd.Series:
    """Each hour's mean load, with each reading weighted by the length of its interval."""
    if (readings.step == HOUR).all():
        return readings.mw
    minutes = readings.step // pd.Timedelta(minutes=1)
    hour = readings.index - pd.to_timedelta(readings.index.minute, unit="min")
    covered = minutes.groupby(hour).sum()
    if (changes := minutes.diff().fillna(0) != 0).any():
        notes.append(f"The step changes {changes.sum()} time(s), first at {changes.idxmax():%Y-%m-%d %H:%M}.")
    counts = " or ".join(str(60 // length) for length in minutes.unique())
    notes.append(f"Averaged {counts} readings into each hour; {(covered < 60).sum()} hour(s) had fewer.")
    return (readings.mw * minutes).groupby(hour).sum() / covered


def _fill(load: pd.Series, stamped: pd.Series, notes: list[str]) -> pd.Series:
    """Interpolate short gaps and meter dropouts, and leave long gaps out."""

    def note(text: str, times: pd.Index) -> None:
        if len(times):
            notes.append(f"{text.format(len(times))}, first at {times.min():%Y-%m-%d %H:%M}.")

    ends = stamped[(stamped < load.index[0]) | (stamped >= load.index[-1] + HOUR)]
    note("Dropped {} empty row(s) at the start or end", pd.Index(ends))
    usual = load > max(load.median() / 2, 0)
    dropout = (load == 0) & usual.shift(1, fill_value=False) & usual.shift(-1, fill_value=False)
    note("Took {} lone zero(s) between ordinary loads as missing", load.index[dropout])
    hours = pd.date_range(load.index[0], load.index[-1], freq="h")
    if not load.index.isin(hours).all():
        raise InputError("the stamps are not whole hours apart. Check their offsets from UTC.")
    load = load[~dropout].reindex(hours)
    missing = load.isna()
    long = missing & (missing.groupby((~missing).cumsum()).transform("sum") > MAX_FILLED_HOURS)
    note("Filled {} missing hour(s) by linear interpolation", hours[missing & ~long])
    note(f"Left out {{}} missing hours, in gaps of more than {MAX_FILLED_HOURS}", hours[long])
    return load.interpolate()[~long]
