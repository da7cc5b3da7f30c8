"""Find the tables in a file's first rows: where their data start and what their columns are called."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise, zip_longest

import numpy as np

from mcsim.errors import ModelError, brief
from mcsim.files.table.cells import VALUES, Cell, Row, cell_at, filled_width, is_comment, is_value, kind_of, to_number
from mcsim.files.table.settings import Settings

Namer = Callable[[int, list[Cell]], list[str]] | None  # The names in a numbered row, given a row of the data below it.
TIME_NAME = re.compile(
    r"(elapsed|unix|epoch|posix)?(time|zeit|temps|tiempo|tempo|tijd|tid|czas)(stamp|stempel)?(s|sec|ms|h|min|utc)?"
    r"|dat[ae]|datetime|.*datum|fecha|sec(ond)?s|.*(unix|epoch)(t?s|ms)?|createdat|(?P<short>dt|t(s|sec|ms|h|min)?)"
)
_UNIT = re.compile(r"-|%|\(.*\)|\[.*\]|[^\s/]+/\D\S*|[kMGcmµ]?(?:m|s|N|Pa|g|Nm|Hz)|ft|in|[pk]si|kips?|deg\w?|yr|TS")
_MARRED_NUMBER = re.compile(r"(?:about|approx|ca?\b)?\W{0,2}\d[-.,:/\d]*[^\w%]?(?:[^\W\d]{1,3}\d*[^\w%]?)?")


@dataclass
class Layout:
    """The shape of a table. Columns count from 0 here, and from 1 for users."""

    kinds: list[str]  # For each column: number, date, text or empty.
    sample: list[Row]  # The first rows of data.
    headers: list[Row]  # The row of names first, then other rows above the data, such as units.
    key: int = 0  # The first column in use, which labels the rows.
    label_kind: str = "number"  # The usual kind of its cells.
    comments: bool = True  # False where the data's own rows begin with "#".
    doubt: str = ""  # Why the table cannot be read without an option.
    last: int | str = ""  # The last row, if another table is seen to follow.
    above: list[Row] = field(default_factory=list)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(str(cell_at(self.headers[0][1] if self.headers else [], at)) for at in range(len(self.kinds)))

    def label(self, index: int) -> str:
        return f"column {brief(self.names[index]) if self.names[index] else index + 1}"

    def named(self, name: str) -> int | None:
        """The index of the column with this name. A unit that the user typed must match: kN is not MN."""
        for _, header in self.headers:
            for form in (str.strip, str.casefold, _letters, bare_name):
                wanted = _letters(name) if form is bare_name else form(name)
                found = [at for at, each in enumerate(header[: len(self.kinds)], 1) if form(str(each)) == wanted != ""]
                if len(found) > 1:
                    raise ModelError(f"columns {found[0]} and {found[1]} are both called {brief(name)}: give a number")
                if found:
                    return found[0] - 1
        return None

    def standing(self, cells: list[Cell]) -> str:
        """A row is "data" (damaged or not), values "labelled" unlike the data, or a "note" with no value in place."""
        place = next((place for place, cell in enumerate(cells) if kind_of(cell) != "empty"), None)
        if place is None or (place == self.key and kind_of(cells[place]) == self.label_kind != "word"):
            return "data"
        found = [(kind, kind_of(cell_at(cells, index))) for index, kind in enumerate(self.kinds) if kind in VALUES]
        if any(usual == kind for usual, kind in found):
            is_label = place < self.key or (place == self.key and self.label_kind != "word")
            return "labelled" if is_label and not _MARRED_NUMBER.fullmatch(str(cells[place])) else "data"
        is_gap = self.label_kind == "word" and len(cells) > 1 and all(kind == "empty" for _, kind in found)
        is_marred = len(found) == 1 and _MARRED_NUMBER.fullmatch(str(cells[-1])) and not is_value(cells[-1])
        return "data" if is_marred or (is_gap and " " not in str(cells[place])) else "note"


def _letters(name: str) -> str:
    """The name without spaces and punctuation; a sign at its end, as in "Fx-", still tells names apart."""
    return re.sub(r"[\s_()\[\]]|-(?=[^\W\d])|\.(?!\d)", "", unicodedata.normalize("NFKC", name).casefold())


def bare_name(name: str) -> str:
    """A column's name in lower case, without spaces, punctuation or a unit in brackets."""
    return _letters(re.sub(r"\([^()]*\)|\[[^][]*\]", "", unicodedata.normalize("NFKC", name)))


def is_steady(rows: list[Row], index: int, evenly: bool = True) -> bool:
    """Whether a column rises in even steps, a few faults aside; or, unless `evenly`, just keeps one direction."""
    values = (to_number(cell_at(cells, index)) for _, cells in rows)
    steps = np.diff([value for value in values if value is not None and abs(value) < 1e100])
    usual = np.median(steps) if len(steps) > 1 else 0
    is_even = usual > 0 and np.mean(np.abs(steps - usual) < 0.05 * usual) >= 0.8
    return bool(is_even or (not evenly and len(steps) > 5 and np.all(steps * usual > 0)))


def continues(before: list[Cell], after: list[Cell]) -> bool:
    """Whether the time or count in the first column goes on from one row to another of its shape."""
    is_alike = len(after) > 1 and is_value(after[0]) and list(map(kind_of, before)) == list(map(kind_of, after))
    earlier, later = to_number(before[0]), to_number(after[0])
    return is_alike and (str(before[0]) < str(after[0]) if earlier is None or later is None else earlier < later)


def new_names(before: Row, between: list[Row], after: list[Cell]) -> list[Cell] | None:
    """The names of a new table, if such a row of different words lies `between` two rows of values."""
    width, goes_on, has_numbers = filled_width(after), continues(before[1], after), "number" in map(kind_of, before[1])
    is_closed = str(before[1][0]).endswith((":", "=")) or (width > 1 and is_value(before[1][0]) and has_numbers)
    for place, (number, cells) in enumerate(between, 1):
        words = [cell for cell in cells if cell != ""]
        is_wide = filled_width(cells) == width if goes_on else filled_width(cells) >= max(min(2, width), width - 1)
        is_apart = number > before[0] + place or (is_closed and not goes_on)
        if is_wide and is_apart and len(set(words)) == len(words) and not any(map(is_value, words)):
            return cells
    return None


def find_tables(rows: list[Row], settings: Settings, namer: Namer = None) -> list[Layout]:
    """The layout of each table in `rows`; of the first only, if `settings` say which row holds its names."""
    rows, valued = [row for row in rows if filled_width(row[1])], [row[1] for row in rows if any(map(is_value, row[1]))]
    comments = not all(re.fullmatch(r"#\w*\d\w*", str(cells[0])) and is_value(cells[-1]) for cells in valued[-3:])
    body = [row for row in rows if row[0] != settings.header and not (comments and is_comment(row[1][0]))]
    starts, layouts = [0], []
    for last, following in pairwise(at for at, (_, cells) in enumerate(body) if any(map(is_value, cells))):
        names = new_names(body[last], body[last + 1 : following], body[following][1])
        if names and all(cells != names for _, cells in body[starts[-1] : last]):
            starts.append(last + 1)
    for start, stop in pairwise([*starts, len(body)]):
        block = [row for row in body[start:stop] if row[0] >= settings.rows[0]]
        if any(is_value(cell) for _, cells in block for cell in cells):
            layout = _with_data(block, settings)
            layout.comments, layout.above = comments, [row for row in rows if row[0] < layout.sample[0][0]]
            _add_headers(layout, body[start - 1][0] if start else 0, settings, namer)
            layouts.append(replace(layout, last=block[-1][0] if stop < len(body) else ""))
    return layouts[:1] if settings.header else layouts


def column_kinds(rows: list[Row]) -> list[str]:
    """The commonest kind in each column; a few over-long rows do not widen the table."""
    width, kinds = sorted(filled_width(cells) for _, cells in rows)[len(rows) // 2], []
    for index in range(width):
        count = Counter(re.sub("code|word", "text", kind_of(cell_at(cells, index))) for _, cells in rows)
        kinds.append("empty" if set(count) == {"empty"} else max((*VALUES, "text"), key=count.__getitem__))
    return kinds


def _with_data(rows: list[Row], settings: Settings) -> Layout:
    """Where the data among `rows` begin. Damaged rows count as data, so that they are reported, not dropped."""
    valued = [row for row in rows if any(map(is_value, row[1]))]
    indent = {number: next(at for at, cell in enumerate(cells) if cell != "") for number, cells in valued}
    # Settings and summaries are labelled with words, so rows that begin with a value speak for the table.
    plain = [row for row in valued if is_value(row[1][indent[row[0]]]) and "number" in map(kind_of, row[1])]
    typical = plain if len(plain) > max(2, len(valued) / 4) or (plain[4:] and plain[-5:] == valued[-5:]) else valued
    typical = typical[len(typical) // 3 :][:200]
    kinds, key = column_kinds(typical), min(indent[number] for number, _ in typical)
    label_kind = Counter(kind_of(cell_at(cells, key)) for _, cells in typical).most_common(1)[0][0]
    layout = Layout(kinds, [], [], key, "word" if label_kind == "empty" else label_kind)
    data = [row for row in valued if layout.standing(row[1]) == "data"] or valued
    usual = sorted(sum(map(is_value, cells)) for _, cells in data)[len(data) // 2]
    start = rows.index(next(row for row in data if sum(map(is_value, row[1])) >= usual))
    while start and _leads_data(rows, start - 1, layout, settings):
        start -= 1
    pairs = zip_longest(kinds, column_kinds(data[:200]), fillvalue="empty")  # A column may be filled only at first.
    layout.kinds, layout.sample = [late if late != "empty" else early for late, early in pairs], rows[start:][:200]
    return layout


def _leads_data(rows: list[Row], at: int, layout: Layout, settings: Settings) -> bool:
    standing, (number, cells), text = layout.standing(rows[at][1]), rows[at], "".join(map(str, rows[at][1]))
    if standing == "labelled":  # One named specimen may lead a few numbered ones, if like them and not their mean.
        value, *below = (to_number(others[-1]) or 0.0 for _, others in rows[at:])
        is_short = at > 0 and len(below) < 200 and not TIME_NAME.fullmatch(bare_name(str(rows[at - 1][1][0])))
        is_first = is_short and layout.standing(rows[at - 1][1]) == "note" and (layout.key > 0 or " " not in text)
        is_like = is_first and 0.005 < abs(value - sum(below) / len(below)) / (max(below) - min(below) or 1) < 1.5
        return bool(is_like and re.fullmatch(r"\D*1(\.0)?|", str(rows[at + 1][1][0]))) or settings.rows[0] == number > 1
    if standing == "note" or any(map(is_value, cells)):  # A word above a time or count is a label, wherever it is.
        words = [place for place, cell in enumerate(cells) if kind_of(cell) == "word"]
        return standing == "data" and not any(is_steady(rows[at + 1 : at + 50], place) for place in words)
    may_be_names = at == 0 and settings.header is None and "code" in map(kind_of, cells) and "." not in text
    return bool(text.strip('-*="')) and not _UNIT.fullmatch(text) and not may_be_names


def _add_headers(layout: Layout, top: int, settings: Settings, namer: Namer) -> None:
    ranked, units = [], set()  # Each row between row `top` and the data, by how well it could name the columns.
    rows = [row for row in layout.above if row[0] > top and settings.header in (None, row[0])]
    for number, cells in reversed(rows):
        names = [f"{each:g}" if isinstance(each, float) else each for each in cells]
        names = namer(number, layout.sample[0][1]) if namer else [re.sub(r"^(#|%|//)+ *", "", names[0]), *names[1:]]
        named = {name for name, kind in zip(names, layout.kinds, strict=False) if kind in VALUES} - {"", '""'}
        are_units = [bool(_UNIT.fullmatch(name)) for name in names if name]
        if any(are_units) and (are_units[0] or all(are_units[1:])) and number - 1 in dict(rows):
            units.add(number)
        # "Time, 1, 2" names numbered channels, but "Gain, 500" names nothing.
        is_setting = any(map(is_value, names)) and not {"word", "code"} & set(map(kind_of, names[1:]))
        is_channels = len(rows) == 1 and names and (len(named) > 2 or TIME_NAME.fullmatch(bare_name(names[0])))
        if settings.header or (named and not is_value(cells[0]) and (is_channels or not is_setting)):
            words = sum(not name[0].isdigit() for name in named)
            rank = (number not in units, number + 1 in units and words > 1, words, not is_comment(cells[0]))
            ranked.append((rank, number, list[Cell](names)))
    layout.headers = [(number, names) for _, number, names in sorted(ranked, reverse=True)[:8] if names]
    if settings.header and not layout.headers:
        raise ModelError(f"row {settings.header} holds no name for each column")
    layout.kinds += ["empty"] * (filled_width(layout.headers[0][1]) - len(layout.kinds) if layout.headers else 0)
