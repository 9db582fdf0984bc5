"""A table of observations, with a column for each uncertain parameter, as `fit_ellipsoid` and `fit_box` take it."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Any

import pandas as pd

from polysuperset.data._files import Given, Row, Source, opening, readings
from polysuperset.data._numbers import MISSING, Spelling, is_number, parse_numbers, refuse_missing_value_codes
from polysuperset.data._table import HEAD_ROWS, is_comment, report, words
from polysuperset.errors import InputError

BRACKETED_UNIT = re.compile(r"\s*(\(.*\)|\[.*\])$")
SUMMARY = re.compile(r"(grand |sub ?)?totals?|sum|mean|average|median|min(imum)?|max(imum)?|std")


def read_observations(
    path: Given, columns: Sequence[str], decimal: str | None = None, na_values: Any = None
) -> pd.DataFrame:
    """Read the named columns as numbers, in the order given, with a row for each observation.

    A row that lacks one of them is dropped. Dropped and skipped lines are counted in a warning and in
    `.attrs["notes"]`. Units are not converted: `.attrs["units"]` has the one that the table states for each column,
    or "", and `.attrs["title"]` has the text above the table.

    Args:
        path: a text file, an .xlsx file, or a DataFrame.
        columns: the headings. The file's may be in another letter case, and be followed by a unit in brackets.
        decimal: the decimal mark, "." or ",", for a file whose numbers leave it in doubt.
        na_values: numbers or texts that mean "missing", such as [-200]; [] says that every number is data.
    """
    names = [columns] if isinstance(columns, str) else list(columns)
    if not names or not all(isinstance(name, str) and words(name) for name in names):
        raise InputError(f"columns must list the headings to read, such as ['wind', 'weight'], not {columns!r:.60}.")
    spelling = Spelling.checked(decimal, na_values, path)
    notes: list[str] = []
    with opening(path) as source:
        how, title, header, rows = _find_header(source, names, spelling.decimal)
        positions = {name: _position(header, name) for name in names}
        cells, row_of_units = _cells(list(rows), header, notes)
        table = pd.DataFrame(
            {name: parse_numbers(cells[c], header[c], cells, how, spelling, notes) for name, c in positions.items()}
        )
        for name, column in table.items():
            refuse_missing_value_codes(column, name, spelling)
        table = _complete_rows(table, notes)
    column_of_units = ", ".join(
        unit for c in _matches(header, "unit") + _matches(header, "units") for unit in cells[c].unique()
    )
    table.attrs["title"] = title
    table.attrs["units"] = {
        name: (_bracketed(header[c]) or row_of_units[c].strip("()[]") or column_of_units)
        for name, c in positions.items()
    }
    report(table, source, notes)
    return table


def _bracketed(heading: str) -> str:
    match = BRACKETED_UNIT.search(heading)
    return match[1][1:-1].strip() if match else ""


def _complete_rows(table: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """A gap is never filled, since a made-up observation would change the fitted set."""
    gaps = table.isna().any(axis=1)
    if gaps.all():
        raise InputError(f"no row has a value in each of {list(table)}. Fill them in, or choose other columns.")
    if gaps.any():
        notes.append(f"Dropped {gaps.sum()} of {len(table)} row(s) with a missing value, first line {gaps.idxmax()}.")
    return table[~gaps].reset_index(drop=True)


def _matches(header: list[str], name: str) -> list[int]:
    exact = [c for c, heading in enumerate(header) if words(heading) == words(name)]
    return exact or [c for c, heading in enumerate(header) if words(BRACKETED_UNIT.sub("", heading)) == words(name)]


def _position(header: list[str], name: str) -> int:
    first, *others = _matches(header, name)
    if others:
        raise InputError(f"{1 + len(others)} columns are headed {name!r}. Rename all but one.")
    return first


def _find_header(source: Source, names: list[str], decimal: str | None) -> tuple[str, str, list[str], Iterator[Row]]:
    """The separator or sheet, the title, the first row that has all of the names, and the rows below it."""
    nearest: list[str] = []
    nearest_score = (0, 0)
    for how, rows in readings(source, decimal):
        head = list(islice(rows, HEAD_ROWS))
        for k, (_, cells) in enumerate(head):
            found = sum(bool(_matches(cells, name)) for name in names)
            # A lone name is found with any separator, so the rows below must split as well.
            if found == len(names) and (len(cells) > 1 or how == "," or how.startswith("sheet")):
                return how, " ".join(cell for _, row in head[:k] for cell in row), cells, chain(head[k + 1 :], rows)
            if (found, len(cells)) > nearest_score:
                nearest_score = (found, len(cells))
                nearest = cells
    if not nearest:
        raise InputError("the file is empty. Save it again.")
    raise InputError(f"it needs a row with the headings {names}, and the nearest is {nearest!r:.200}. Rename them.")


def _cells(rows: list[Row], header: list[str], notes: list[str]) -> tuple[pd.DataFrame, list[str]]:
    """The cells by line, without comments, repeated headings, totals and footers; and the row of units, if any."""
    width = len(header)
    numbered = [line for line, cells in rows if any(map(is_number, cells))]
    if not numbered:
        raise InputError("the file is empty below its headings. Add a row for each observation.")
    kept = {}
    skipped = []
    row_of_units = [""] * width
    for line, cells in rows:
        padded = (cells + [""] * width)[:width]
        units = line == rows[0][0] < numbered[0] and not any(cell[:1].isdigit() for cell in cells)
        units = units and not (is_comment(cells) or all(cell.lower() in MISSING for cell in cells))
        row_of_units = padded if units else row_of_units
        footer = line > numbered[-1] and sum(map(bool, cells)) == 1 and width > 1
        summary = SUMMARY.fullmatch(words(cells[0]))
        if units or footer or summary or is_comment(cells) or cells == header:
            skipped.append(line)
        elif any(cells[width:]):
            raise InputError(
                f"line {line} has {len(cells)} cells and the header has {width}. "
                "Complete the header, and put quotes around numbers that hold a separator."
            )
        else:
            kept[line] = padded
    if skipped:
        notes.append(f"Skipped {len(skipped)} line(s) of comments, headings, units or totals, first line {skipped[0]}.")
    return pd.DataFrame(list(kept.values()), index=list(kept), columns=range(width), dtype=object), row_of_units
