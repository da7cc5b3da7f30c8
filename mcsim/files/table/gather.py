"""Gather aligned columns: tell the data from the notes, summaries and other tables among and below them."""

import re
import warnings
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from itertools import chain
from typing import Protocol

import numpy as np

from mcsim.errors import ModelError, brief
from mcsim.files.table.cells import VALUES, Cell, Row, cell_at, filled_width, is_comment, is_value, kind_of, to_number
from mcsim.files.table.columns import DateColumn, NumberColumn, TextColumn, suspected_codes
from mcsim.files.table.layout import TIME_NAME, Layout, bare_name, continues, new_names
from mcsim.files.table.settings import NO_END, SPACES, Settings, option
from mcsim.heartbeat import heartbeat

Plan = Callable[[], dict[int, str]]  # The `form` in which each wanted column may next be parsed in bulk.
# Rows as cells; or else, parsed in bulk: their last row, an array for each wanted column, and the rows' numbers.
Block = tuple[list[Row], dict[int, np.ndarray], np.ndarray | None]
ANOTHER_TABLE, _REPEATED = "the start of another table", "a repeated header"
_COLUMNS = {"number": NumberColumn, "time": NumberColumn, "date": DateColumn, "text": TextColumn}
# Only for what neither structure nor arithmetic can show, such as a rounded mean below specimens with names.
_SUMMARY = re.compile(r"((grand|sub)?totals?|sum|mean|average|avg|median|max(imum)?|min(imum)?|count|std?(dev)?)[:=]?")


class Source(Protocol):
    """An open file, which gives the tables that begin at row `top` or soon after, and the rows of one of them."""

    settings: Settings
    sheet: str | None = None
    separator: str = ""
    code_page: str | None = None  # The encoding, where it had to be guessed.

    def tables(self, top: int) -> list[Layout]: ...
    def blocks(self, layout: Layout, plan: Plan) -> Iterator[Block]: ...


class Gathering:
    """One pass through a table, for the columns at the indices of `kinds`. A "time" is not searched for codes."""

    def __init__(self, source: Source, layout: Layout, kinds: dict[int, str]) -> None:
        self.unlike: dict[str, list[Row]] = defaultdict(list)  # The rows that are not data, by the reason.
        self._layout, self._kinds, self._settings, self._separator = layout, kinds, source.settings, source.separator
        self._wanted = [at for at in kinds if kinds[at] != "text"] or [len(layout.sample[-1][1]) - 1]
        self._held: list[Row] = []  # Rows unlike the data, to be judged by what follows them.
        self._labelled: list[list[Row]] = []  # Runs of such rows that were parsed, but may be summaries.
        self._last: deque[Row] = deque(maxlen=30)  # The latest rows of data.
        self._columns = {at: _COLUMNS[kinds[at]](layout, at, source.settings, source.separator) for at in kinds}
        blocks = source.blocks(layout, lambda: {at: self._columns[at].form for at in kinds if not self._held})
        self._rows = np.concatenate(list(self._parse(blocks)))

    def _parse(self, blocks: Iterator[Block]) -> Iterator[np.ndarray]:
        for rows, arrays, numbers in chain(blocks, [([], {}, None)]):
            heartbeat()
            if numbers is not None:
                self._last = deque(rows, self._last.maxlen)
                for index, array in arrays.items():
                    self._columns[index].add_array(array, numbers)
            elif rows := list(map(self._placed, self._sift(rows) if rows else self._release(None))):
                for index, column in self._columns.items():
                    column.add_cells([cell_at(cells, index) for _, cells in rows], rows)
            yield np.array([number for number, _ in rows], int) if numbers is None else numbers
            if ANOTHER_TABLE in self.unlike:
                return

    def _sift(self, rows: list[Row]) -> Iterator[Row]:
        for row in rows:
            first = str(row[1][0]) if row[1] else ""
            is_plain = first[:1].isdigit() and first[-1].isdigit() and self._layout.label_kind in VALUES  # For speed.
            if not is_plain and (not filled_width(row[1]) or (self._layout.comments and is_comment(first))):
                continue
            joins = self._held and kind_of(first) == "code" != self._layout.label_kind  # As "2s" below "Mean" does.
            if not is_plain and (joins or self._layout.standing(row[1]) != "data") and len(self._held) < 500:
                self._held.append(row)
                continue
            yield from self._release(row[1]) if self._held else ()
            if ANOTHER_TABLE in self.unlike:
                return
            self._last.append(row)
            yield row

    def _release(self, after: list[Cell] | None) -> list[Row]:
        """Judge the rows held back by the row `after` them, if any, and return those that may yet be data."""
        run, self._held, before = self._held, [], self._last[-1] if self._last else None
        is_repeat = bare_name("".join(self._layout.names)) in (bare_name("".join(map(str, row[1]))) for row in run)
        if is_repeat or (before and run[0 if after else 1 :] and new_names(before, run, after or run[-1][1])):
            self.unlike[_REPEATED if is_repeat else ANOTHER_TABLE] += run
            return []
        valued = [row for row in run if all(is_value(cell_at(row[1], index)) for index in self._wanted)]
        self._labelled += [valued] if valued else []
        # Unless time or a count goes on past it, a word in the column is a damaged value, for the parser to report.
        if after and not (before and continues(before[1], after)):
            whole = [row for row in run if filled_width(row[1]) >= min(2, len(self._layout.kinds))]
            valued = [row for row in whole if kind_of(cell_at(row[1], self._wanted[0])) != "empty"]
        self.unlike["unlike their columns"] += [row for row in run if row not in valued]
        return valued

    def _placed(self, row: Row) -> Row:
        """The row, unless its cells have slipped into other columns. A remark after the last column does no harm."""
        (number, cells), kinds = row, self._layout.kinds
        if not (extra := cells[len(kinds) :]):
            has_slipped = self._separator == SPACES and any(kind in VALUES for kind in kinds[len(cells) :])
        elif self._separator == "," and kinds[-1] == "text":
            has_slipped = is_value(cells[len(kinds) - 1]) and any(extra)
        else:
            has_slipped = self._separator in (",", SPACES) and is_value(extra[0])
        if has_slipped and (extra or self._settings.gaps != "skip"):
            advice = "Correct it" if extra else f"Correct it, or skip such rows with {option('gaps', 'skip')}"
            raise ModelError(f"row {number} has {filled_width(cells)} cell(s) for {len(kinds)} columns. {advice}")
        return (number, []) if has_slipped else row

    def result(self) -> tuple[dict[int, np.ndarray], np.ndarray, dict[str, np.ndarray]]:
        """The columns, the numbers of their rows, and those of the rows left out, by reason."""
        rows, dropped = self._rows, np.zeros(len(self._rows), bool)
        values = {at: column.finish() if len(rows) else np.zeros(0) for at, column in self._columns.items()}
        for row in self._summaries(values[self._wanted[0]]) if self._kinds.get(self._wanted[0]) == "number" else ():
            self.unlike["summaries or settings"].append(row)
            dropped[np.searchsorted(rows, row[0])] = True
        left_out, parsed, faults = self._account(), [at for at in values if self._kinds[at] != "text"], []
        declared = np.any([dropped, *(np.isinf(values[index]) for index in parsed)], axis=0)
        left_out["declared missing"], dropped = rows[declared & ~dropped], declared
        for at in parsed:
            gaps, is_searched = np.isnan(values[at]) & ~dropped, self._kinds[at] == "number"
            codes = suspected_codes(values[at][~gaps & ~dropped], self._settings.keep) if is_searched else []
            faults += [(gaps, at, None), *(((values[at] == code) & ~dropped, at, code) for code in codes)]
        for where, at, code in sorted((fault for fault in faults if fault[0].any()), key=lambda f: f[0].argmax()):
            left_out[self._stop_or_skip(rows[where], self._layout.label(at), code)] = rows[where & ~dropped]
            dropped |= where
        if dropped.all():
            raise ModelError(f"{self._layout.label(next(iter(values)))} has no values")
        kept = ~dropped if dropped.any() else slice(None)
        return {index: column[kept] for index, column in values.items()}, rows[kept], left_out

    def _account(self) -> dict[str, np.ndarray]:
        """The rows that are not data, by reason. A warning names all but the titles and units above the table."""
        names = self._layout.headers[0][0] if self._layout.headers else 0
        above = [row for row in self._layout.above if names != row[0] >= self._settings.rows[0]]
        valued = [row for row in above if row[0] > names and any(map(is_value, row[1])) and not is_comment(row[1][0])]
        found = {"settings": [row for row in valued if self._layout.standing(row[1]) != "note"], **self.unlike}
        for why, rows in ((why, rows) for why, rows in found.items() if rows):
            label = brief(next(filter(None, rows[0][1]), ""))
            warnings.warn(f"row {rows[0][0]} is labelled {label}: left out {len(rows)} row(s) as {why}", stacklevel=2)
        found["above the table"] = [row for row in above if row not in found["settings"]]
        return {reason: np.sort([number for number, _ in rows]) for reason, rows in found.items()}

    def _stop_or_skip(self, rows: np.ndarray, label: str, code: float | None) -> str:
        shown = int(code) if code and code % 1 == 0 and abs(code) < 1e15 else code
        if self._settings.gaps == "skip":
            what = "no value" if code is None else f"the missing-value code {shown}"
            warnings.warn(f"{label}: skipped {len(rows)} row(s) with {what}, from row {rows[0]}", stacklevel=2)
            return f"{what} in {label}"
        place = f"row {rows[0]}{f' (and {len(rows) - 1} more)' if len(rows) > 1 else ''}, {label}"
        if code is None:
            raise ModelError(f"{place}: a gap (empty, NaN or such). To skip such rows, give {option('gaps', 'skip')}")
        advice = f"To skip such rows, give {option('missing', shown)}; if it is a real value, {option('keep', shown)}"
        raise ModelError(f"{place}: {shown} looks like a code for a missing value. {advice}")

    def _summaries(self, values: np.ndarray) -> Iterator[Row]:
        """The rows that were parsed but prove not to be data, given the first wanted column."""
        layout, last, numbers, start = self._layout, self._settings.rows[1], self._rows, 0
        is_timed = layout.label_kind == "date" or TIME_NAME.fullmatch(bare_name(layout.names[layout.key]))
        for run in self._labelled + self._closing_run(values, numbers):
            (number, _), stop = run[0], int(np.searchsorted(numbers, run[0][0]))
            is_last, is_labelled = not self._last or run[-1][0] >= self._last[-1][0], run in self._labelled
            if not stop:
                continue  # These rows lead the data.
            are_words = sum(bool(re.search(r"[^\W\d]{2}|%", str(self._label(row)))) for row in run) > 1  # Not A, B, S7.
            is_apart = is_labelled and (is_timed or (is_last and (are_words or number > numbers[stop - 1] + 1)))
            if (is_apart and run[-1][0] != last) or any(self._sums_up(run, values[at:stop], 0.3) for at in {0, start}):
                yield from run
            elif last == NO_END and (is_last or (layout.label_kind != "code" and not layout.key)):
                without = option("rows", f"{numbers[0]}:{numbers[stop - 1]}") if is_last else "begin it with #"
                advice = f"If it holds data, give {option('rows', f'{numbers[0]}:{numbers[-1]}')}; if not, {without}"
                raise ModelError(f"row {number}, labelled {brief(self._label(run[0]))}, stands apart. {advice}")
            start = stop + len(run)

    def _label(self, row: Row) -> Cell:
        others = (cell for at, cell in enumerate(row[1]) if at != self._wanted[0] and (cell or at >= self._layout.key))
        return next(others, "")

    def _closing_run(self, values: np.ndarray, numbers: np.ndarray) -> list[list[Row]]:
        """The last rows, if they are of the columns' kinds and yet set apart by an empty row or by their labels."""
        last, doubtful = list(self._last), []
        for place in range(max(2, len(last) - 15), len(last)):
            label, stop = self._label(last[place]), np.searchsorted(numbers, last[place][0])
            earlier = [self._label(row) for row in self._layout.sample + last if row[0] < last[place][0]]
            is_odd = kind_of(label) not in map(kind_of, earlier) and not is_value(label)
            is_new = is_odd or (kind_of(label) == "word" and label not in earlier)
            is_parted = last[place][0] > numbers[stop - 1] + 1 and (place + 1 < len(last) or not is_value(label))
            if (is_new or is_parted) and self._sums_up(last[place:], values[:stop], 0.3 if is_odd else 0.01):
                return [last[place:]]
            is_run = is_odd and all(self._label(row) == "" and "word" in map(kind_of, row[1]) for row in last[place:])
            is_whole = numbers[stop - 1] - numbers[0] < stop and _REPEATED not in self.unlike  # It has no other break.
            if is_new and (is_parted or is_run) and is_whole:
                doubtful = [last[place:]]
        return doubtful

    def _sums_up(self, run: list[Row], above: np.ndarray, most_chance: float) -> bool:
        """Whether `run` holds statistics of the values `above`, to its last digits and hardly by chance."""
        is_known, above = _SUMMARY.fullmatch(bare_name(str(self._label(run[0])))), above[np.abs(above) < 1e100]
        if is_known or len(above) < 2 or not (std := above.std(ddof=1)):
            return bool(is_known)
        moments, chances = [above.mean(), above.sum(), std, above.std()], []
        others = [*np.percentile(above, [0, 50, 100]), len(above), std**2, *std / (moments[0] or 1) * np.r_[1, 100]]
        for _, cells in run:
            value = min(to_number(cell_at(cells, self._wanted[0])) or 0.0, 1e200)
            rounding = 0.51 / 10 ** len(f"{value:.10f}".rstrip("0").partition(".")[2])
            if len(matched := np.flatnonzero(np.abs(np.array(moments + others) - value) <= rounding)):
                chance = min(1, 3 * rounding / std) if others[0] - std <= value <= others[2] + std else 0.005
                chances.append(chance if matched[0] < len(moments) else 1)
            elif not chances:
                return False
        return 2 * len(chances) >= len(run) and bool(np.prod(chances) < most_chance)
