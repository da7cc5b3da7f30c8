"""The options of every command that reads a data file."""

from __future__ import annotations

import argparse
from typing import Any

from mcsim.files.table import TABLE_KEYS


def add_table_options(parser: argparse.ArgumentParser) -> None:
    """Add --column and the reader's other options to `parser`."""
    add = parser.add_argument_group("reading the file").add_argument
    add("--column", metavar="NAME", help="the column's name, or its number from 1")
    add("--time", metavar="NAME", help="the column of times or dates, or 'none'")
    add("--missing", action="append", metavar="CODE", help="skip rows that hold this code, such as -999 (repeatable)")
    add("--keep", action="append", type=float, metavar="VALUE", help="a real value that looks like such a code")
    add("--gaps", choices=("error", "skip"), help="what to do at empty cells and suspected codes (default: error)")
    add("--sheet", metavar="NAME", help="a workbook's sheet or an archive's file, by name or number")
    add("--header", type=int, metavar="ROW", help="the row that holds the names, or 0 for none")
    add("--rows", metavar="FIRST:LAST", help="the range of rows to read, such as 5:200 or 5:")
    add("--separator", metavar="MARK", help="comma, semicolon, tab, space, none, or the character itself")
    add("--decimal", metavar="MARK", help="the decimal mark: point or comma")
    add("--dates", choices=("dmy", "mdy"), help="whether 01/02/2024 has the day or the month first")
    add("--encoding", metavar="NAME", help="the text's encoding, such as cp1251")


def table_options(args: argparse.Namespace) -> dict[str, Any]:
    """The options that were given, `column` among them, as keywords for `read_column` or `read_record`."""
    return {key: getattr(args, key) for key in TABLE_KEYS if getattr(args, key) is not None}
