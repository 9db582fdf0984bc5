"""Share prices from the downloads of Yahoo, Nasdaq, Stooq and others, or from a table of one's own."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from polysuperset.data._dates import check_dayfirst, parse_stamps
from polysuperset.data._files import Given, name_of, opening
from polysuperset.data._headings import price_columns
from polysuperset.data._numbers import Spelling, refuse_missing_value_codes
from polysuperset.data._table import Table, read_table, report
from polysuperset.errors import InputError

MAX_FILES = 5000
SUFFIXES = (".csv", ".tsv", ".xlsx")
UNDATED = re.compile(r"\D*(\d\d?:\d\d(:\d\d)?\D*)?")
TICKER_NAMES = (
    "^((ticker|symbol)( symbol)?|tckr ?symb)$",
    "^((asx|stock) )?code$",
    "^(stock|asset|security|company|name)$",
)


def read_prices(
    path: Given,
    column: str | Sequence[str] | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    ticker_column: str | None = None,
    na_values: Any = None,
) -> pd.DataFrame:
    """Read closing prices, adjusted where the file has them, from a file or a folder of files.

    Rows are dates in order, and columns are tickers in capitals, sorted. A missing price is NaN and is never filled.
    Whatever was dropped or assumed is given in a warning and in `.attrs["notes"]`. A file that cannot be read with
    certainty raises InputError.

    Args:
        path: a text file, an .xlsx file, a folder of those, or a DataFrame.
        column: the heading of the prices, or a list of headings that each name an asset.
        dayfirst: whether 01/02/2024 is in February.
        decimal: the decimal mark, "." or ",".
        ticker_column: the heading of the column that names each row's asset.
        na_values: numbers or texts that mean "missing", such as [-99]; [] says that every number is data.
    """
    check_dayfirst(dayfirst)
    spelling = Spelling.checked(decimal, na_values, path)
    notes: list[str] = []
    with opening(path) as source:
        files = _folder(source, notes) if isinstance(source, Path) and source.is_dir() else [source]
    quotes = []
    for file in files:
        own: list[str] = []
        with opening(file):
            table = _without_undated_rows(read_table(file, spelling, own))
            stem = file.stem if isinstance(file, Path) else "price"
            quotes.append(_quotes(table, stem, column, dayfirst, ticker_column).assign(file=name_of(file)))
        notes += own if file is source else [f"{name_of(file)}: {note}" for note in own]
    with opening(path):
        prices = _tabulate(pd.concat(quotes).rename_axis("line").reset_index(), notes)
    report(prices, source, notes)
    return prices


def _folder(folder: Path, notes: list[str]) -> list[Path]:
    visible = sorted(file for file in folder.iterdir() if not file.name.startswith((".", "~$")))
    files = [file for file in visible if file.suffix.lower() in SUFFIXES]
    if not 0 < len(files) <= MAX_FILES:
        raise InputError(f"the folder has {len(files)} {', '.join(SUFFIXES)} files. Give one with 1 to {MAX_FILES}.")
    if others := [file.name for file in visible if file.suffix.lower() not in SUFFIXES]:
        notes.append(f"Skipped {len(others)} item(s) of another type, such as {others[0]!r}.")
    return files


def _dates(table: Table) -> pd.Series:
    return table.cells[(table.find("^date$", among=table.dated) or table.dated)[0]]


def _without_undated_rows(table: Table) -> Table:
    """A live quote has a time of day, a word or nothing in place of its date. A damaged date stays, as an error."""
    undated = _dates(table).map(lambda cell: bool(UNDATED.fullmatch(cell)))
    if not undated.any():
        return table
    if undated.sum() > max((~undated).sum() / 2, 1):
        raise InputError(f"{undated.sum()} rows have no date, first line {undated.idxmax()}. Give each row its date.")
    table.notes.append(
        f"Dropped {undated.sum()} row(s) with no date, such as a live quote, first line {undated.idxmax()}."
    )
    return replace(table, cells=table.cells[~undated])


def _quotes(
    table: Table, stem: str, column: str | Sequence[str] | None, dayfirst: bool | None, ticker_column: str | None
) -> pd.DataFrame:
    """The columns date, ticker and price, indexed by line."""
    labels = table.find(*TICKER_NAMES)[:1] if ticker_column is None else [table.named(ticker_column, "ticker_column")]
    clock = parse_stamps(_dates(table), table.notes, hourly=False, dayfirst=dayfirst)[0].clock
    dates = clock.dt.normalize()
    if (dates != clock).any():
        table.notes.append("Dropped the times of day and kept the dates as written.")
    quotes = [
        pd.DataFrame(
            {"date": dates, "ticker": table.labels(labels[0]) if labels else name.upper(), "price": table.numbers(c)}
        )
        for name, c in price_columns(table, labels, stem, column)
    ]
    together = pd.concat(quotes)
    for ticker, prices in together[together.price != 0].groupby("ticker").price:
        refuse_missing_value_codes(prices, ticker, table.spelling)
    return together


def _tabulate(quotes: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    if (quotes.price < 0).any():
        bad = quotes[quotes.price < 0].iloc[0]
        raise InputError(
            f"line {bad.line} of {bad.file} has the price {bad.price}. Give prices, not returns, "
            "or list it in na_values=... if it means that the price is missing."
        )
    if zeros := (quotes.price == 0).sum():
        notes.append(f"Took {zeros} price(s) of zero as missing.")
    priced = quotes[quotes.price > 0]
    if priced.empty:
        raise InputError("every price is missing or zero. Download the prices again.")
    distinct = priced.drop_duplicates(["date", "ticker", "price"])
    if len(distinct) < len(priced):
        notes.append(f"Dropped {len(priced) - len(distinct)} repeated price(s).")
    if (clash := distinct.duplicated(["date", "ticker"])).any():
        b = distinct[clash].iloc[0]
        a = distinct[(distinct.date == b.date) & (distinct.ticker == b.ticker)].iloc[0]
        raise InputError(
            f"{b.ticker} has two prices on {b.date:%Y-%m-%d}: line {a.line} of {a.file} and line {b.line} of {b.file}. "
            "If a column tells the assets apart, give its heading as ticker_column=...; or else keep one price a day."
        )
    prices = distinct.pivot(index="date", columns="ticker", values="price").sort_index().sort_index(axis=1)
    if len(dates := pd.Index(quotes.date).difference(prices.index)):
        notes.append(f"Dropped {len(dates)} date(s) with no price, first {dates[0]:%Y-%m-%d}.")
    if len(tickers := pd.Index(quotes.ticker).difference(prices.columns)):
        notes.append(f"Dropped the tickers with no price: {', '.join(tickers)}.")
    gaps = prices.isna().sum()
    notes += [f"{ticker} has no price on {count} date(s), left as NaN." for ticker, count in gaps[gaps > 0].items()]
    return prices
