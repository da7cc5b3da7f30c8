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
ANOTHER_TABLE, _REPEATED = "the start of another table", "a repeated header between parts that were joined"
_COLUMNS = {"number": NumberColumn, "time": NumberColumn, "date": DateColumn, "text": TextColumn}
# Only for what neither structure nor arithmetic can show, such as a rounded mean below specimens with names.
_MEAN = "mean(value)?|average|avg|mittel(wert)?|moyenne|m[eé]dia|promedio|gemiddelde?|medel(värde)?|keskiarvo|średnia"
_SUMMARY = re.compile(rf"({_MEAN}|(grand|sub)?totals?|sum(me)?|median|max(imum)?|min(imum)?|count|sd|std?(dev)?)[:=]?")
_WORD = re.compile(r"[^\W\d]{2}(?!\d)|%")  # A label in words, unlike A, S7 or RO7.


class Rows(Protocol):
    """An open file, which gives the tables that begin at row `top` or soon after, and the rows of one of them."""

    settings: Settings
    sheet: str | None = None
    separator: str = ""
    code_page: str | None = None  # The encoding, where it had to be guessed.

    def tables(self, top: int) -> list[Layout]: ...
    def blocks(self, layout: Layout, plan: Plan) -> Iterator[Block]: ...


class Gathering:
    """One pass through a table, for the columns at the indices of `kinds`. A "time" is not searched for codes."""

    def __init__(self, source: Rows, layout: Layout, kinds: dict[int, str]) -> None:
        self.unlike: dict[str, list[Row]] = defaultdict(list)  # The rows that are not data, by the reason.
        self._layout, self._kinds, self._settings, self._separator = layout, kinds, source.settings, source.separator
        self._wanted = [at for at in kinds if kinds[at] != "text"] or [len(layout.sample[0][1]) - 1]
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
        rows, first, dropped = self._rows, self._wanted[0], np.zeros(len(self._rows), bool)
        values = {at: column.finish() if len(rows) else np.zeros(0) for at, column in self._columns.items()}
        for row in self._summaries(values[first]) if self._kinds.get(first) == "number" and self._last else ():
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
        """The rows that were parsed but prove not to be data: of those labelled unlike it, and those near its ends."""
        numbers, labelled = self._rows, {run[0][0]: run for run in self._labelled if run[0][0] > self._rows[0]}
        seen = dict(chain(self._layout.sample, self._last, *self._labelled))
        rows, data, start = [(at, seen[at]) for at in numbers[np.isin(numbers, [*seen])].tolist()], list[Row](), 0
        while rows:
            stop, run = int(np.searchsorted(numbers, rows[0][0])), labelled.get(rows[0][0], [])
            # A summary is of its group or of all above it; at the top, of all below the first few rows.
            groups = [values[top:stop] for top in {0, start}] if data else [values[top:200] for top in range(1, 7)]
            count = self._judge_labelled(run, groups, stop) if run else self._judge_plain(rows[:16], data, groups, stop)
            if count is None and self._settings.rows[1] == NO_END:
                whole, above = (option("rows", f"{numbers[0]}:{end}") for end in numbers[[-1, stop - 1]])
                advice = f"If it holds data, give {whole}; if not, {above if run in ([], rows) else 'begin it with #'}"
                raise ModelError(f"row {rows[0][0]}, labelled {brief(self._label(rows[0]))}, stands apart. {advice}")
            if count:
                yield from rows[:count]
                values[stop : stop + count], start = np.inf, stop + count
            elif not run:
                data.append(rows[0])
            del rows[: count or len(run) or 1]

    def _judge_labelled(self, run: list[Row], groups: list[np.ndarray], stop: int) -> int | None:
        """How many rows of `run` are not data, or None if that is in doubt."""
        layout, is_last = self._layout, stop + len(run) == len(self._rows)
        is_timed = layout.label_kind == "date" or TIME_NAME.fullmatch(bare_name(layout.names[layout.key]))
        words = [row for row in run if _WORD.search(str(self._label(row)))] if layout.label_kind != "code" else []
        is_apart = is_timed or (is_last and (len(words) > 1 or run[0][0] > self._rows[stop - 1] + 1))
        if (is_apart and run[-1][0] != self._settings.rows[1]) or self._count_statistics(run, groups, 0.3, True):
            return len(run)
        return None if is_last or (words and not layout.key) else 0

    def _judge_plain(self, rows: list[Row], data: list[Row], groups: list[np.ndarray], stop: int) -> int | None:
        """The same for the next `rows`. The less they differ from the `data` above, the more proof it takes."""
        label, words = self._label(rows[0]), [each for each in map(self._label, rows) if kind_of(each) == "word"]
        is_last = len(data) > 1 and len(rows) < 16 and len(set(words)) == len(words)
        is_odd = len(data) > 1 and not is_value(label) and self._style(rows[0]) not in map(self._style, data)
        is_new = is_odd or (label in words and label not in map(self._label, data if data[1:] else rows[1:]))
        is_parted = is_last and rows[0][0] > self._rows[stop - 1] + 1 and (len(rows) > 1 or not is_value(label))
        is_whole = self._rows[stop - 1] - self._rows[0] < stop and _REPEATED not in self.unlike  # No other break.
        is_open = is_new or is_parted or (is_last and stop < 200 and not (words or continues(data[-1][1], rows[0][1])))
        most_chance = 0.3 if is_odd else 0.01 if is_parted or (is_new and is_last) else 1e-4
        count = self._count_statistics(rows, groups, most_chance, is_last) if is_open else 0
        return None if is_new and is_parted and is_whole and not count else count

    def _count_statistics(self, rows: list[Row], groups: list[np.ndarray], most_chance: float, is_last: bool) -> int:
        """How many `rows` are statistics of a group, hardly by chance. Half of the last rows speak for them all."""
        for chances in (self._chances(rows, group[np.abs(group) < 1e100]) for group in groups):
            is_led = chances[0] < most_chance or np.all(chances[:2] > 0)  # Or else a specimen precedes the summaries.
            is_all = is_last and is_led and np.isnan(chances).sum() <= len(rows) / 2 + (chances[0] == 0)
            count = len(rows) if is_all else int(np.argmin([*(chances < 0.3), False]))
            if np.nanprod(chances[:count]) < (most_chance if is_all else max(most_chance**2, 1e-4)):
                return count
        return 0

    def _chances(self, rows: list[Row], group: np.ndarray) -> np.ndarray:
        """How easily each row could equal a statistic of `group` by chance, as round data do; NaN if it equals none."""
        chances = np.array([0 if _SUMMARY.fullmatch(bare_name(str(self._label(row)))) else np.nan for row in rows])
        if len(group) < 2 or not (std := group.std(ddof=1)):
            return chances
        telling, cov = [mean := group.mean(), group.sum(), std, group.std(), len(group)], std / (mean or 1)
        statistics = np.array([*telling, group.min(), np.median(group), group.max(), std**2, cov, 100 * cov])
        for place in np.flatnonzero(np.isnan(chances)):
            value = max(-1e100, min(to_number(cell_at(rows[place][1], self._wanted[0])) or 0.0, 1e100))
            digit = 0.1 ** len(f"{value:.10f}".rstrip("0").partition(".")[2])
            if (matches := np.abs(statistics - value) <= 0.51 * digit).any():
                step = digit * np.gcd.reduce([round(each / digit) for each in (value, *group[:20])], dtype=object)
                is_telling = value and matches[: len(telling)].any() and max(std, abs(value - mean)) > 5 * step
                chances[place] = 1.5 * step * std / max(std, abs(value - mean)) ** 2 if is_telling else 1
        return chances

    def _label(self, row: Row) -> Cell:
        others = (cell for at, cell in enumerate(row[1]) if at != self._wanted[0] and (cell or at >= self._layout.key))
        return next(others, "")

    def _style(self, row: Row) -> list[str]:
        return [kind_of(cell) for cell in (self._label(row), *row[1][: self._wanted[0]][:3])]
