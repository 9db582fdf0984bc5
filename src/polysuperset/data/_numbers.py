"""Decide a column's decimal mark and which of its values are missing."""

import math
import numbers
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from polysuperset.errors import InputError

MISSING = {"", "-", "--", ".", "?", "null", "none", "nan", "na", "n/a", "n.a.", "#n/a", "n/e", "\\n"}
DECORATION = re.compile(r"^'|(?:[A-Z]{1,2})?\$ ?| ?[€£¥₹] ?| ?MW$|(?<=\d)[ '](?=\d{3}(?!\d))")
# pandas' `thousands` drops a mark wherever it stands, and so reads 1,5 as 15. We drop it only between true groups.
GROUPED = {group: re.compile(rf"^[+-]?[1-9]\d{{0,2}}([{group}]\d\d\d?)*[{group}]\d{{3}}(?!\d)") for group in ".,"}
LEAST_OTHER_VALUES = 5  # with fewer distinct ones, nothing can be called far from them
FAR = 3  # times the spread of the nearer half of the other values


@dataclass(frozen=True)
class Spelling:
    """What the user has said of a file's numbers. None leaves it to the file."""

    decimal: str | None
    na_values: tuple[Any, ...] | None

    @classmethod
    def checked(cls, decimal: Any, na_values: Any, source: Any) -> "Spelling":
        """A table that pandas already holds writes its numbers with a point."""
        if decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.', ',' or None, not {decimal!r:.60}.")
        if na_values is not None:
            is_list = pd.api.types.is_list_like(na_values) and not isinstance(na_values, dict)
            listed = tuple(na_values) if is_list else (na_values,)
            if not all(isinstance(value, str | numbers.Real) for value in listed):
                raise InputError(f"na_values must list numbers or texts, such as [-200], not {na_values!r:.60}.")
            na_values = listed
        return cls(decimal or ("." if isinstance(source, pd.DataFrame | pd.Series) else None), na_values)


def _value(cell: str, mark: str) -> float | None:
    """The cell's number if `mark` is the decimal mark, or None."""
    group = "," if mark == "." else "."
    text = GROUPED[group].sub(lambda whole: whole[0].replace(group, ""), DECORATION.sub("", cell))
    if group in text or "_" in text:
        return None
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def is_number(cell: str) -> bool:
    return _value(cell, ".") is not None or _value(cell, ",") is not None


def _proven_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first cell that can be read in only one way."""
    for cell in cells:
        marks = [mark for mark in ".," if _value(cell, mark) is not None] if "." in cell or "," in cell else []
        if len(marks) == 1:
            return marks[0]
    return None


def parse_numbers(
    cells: pd.Series, name: str, table: pd.DataFrame, separator: str, spelling: Spelling, notes: list[str]
) -> pd.Series:
    """Floats, with NaN where a value is missing. Unless the user has, the rest of `table` settles what 1,234 means."""
    codes = spelling.na_values or ()
    missing = MISSING | {code.strip().lower() for code in codes if isinstance(code, str)}
    texts = [text for text in cells.unique() if text.lower() not in missing]
    mark = spelling.decimal or _proven_mark(texts)
    unclear = None if mark else next((t for t in texts if _value(t, ".") != _value(t, ",")), None)
    if unclear and not (mark := _proven_mark(text for c in table for text in table[c].unique())):
        if separator != "," and not (separator.startswith("sheet") and "." in unclear):
            raise InputError(
                f"line {(cells == unclear).idxmax()}: the mark in {unclear!r} could separate decimals or thousands. "
                "Give the decimal mark, as decimal='.' or decimal=','."
            )
        if "," in unclear:
            notes.append(f"Took the comma in numbers like {unclear!r} to separate thousands; decimal=... sets that.")
    values = {text: _value(text, mark or ".") for text in texts}
    for text, value in values.items():
        if value is None:
            fault = f"does not use the decimal mark {mark!r}" if is_number(text) else "is not a number"
            raise InputError(
                f"line {(cells == text).idxmax()}: {text!r:.60} in {name!r} {fault}. "
                "Correct or clear it, or list it in na_values=... if it means that the value is missing."
            )
    column = cells.map(values).astype(float)
    return column.mask(column.isin([_value(code, mark or ".") if isinstance(code, str) else code for code in codes]))


def refuse_missing_value_codes(values: pd.Series, name: str, spelling: Spelling) -> None:
    """Instruments write a number such as -200 or 9999 for a gap. It repeats, and stands far outside the rest."""
    values = values.dropna()
    if spelling.na_values is not None or values.nunique() <= LEAST_OTHER_VALUES:
        return
    for extreme in (values.min(), values.max()):
        found = values == extreme
        distances = abs(values[~found].unique() - extreme)
        gap = distances.min()
        alone_below_zero = extreme < 0 <= values[~found].min()
        if found.sum() > 1 and gap > (1 if alone_below_zero else FAR) * (np.median(distances) - gap):
            code = int(extreme) if extreme.is_integer() else float(extreme)
            raise InputError(
                f"{name!r} holds {code} on {found.sum()} lines, first line {found.idxmax()}, far outside its other "
                f"values. If that means a missing value, pass na_values=[{code}]. If it is data, pass na_values=[]."
            )
