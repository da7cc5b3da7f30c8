"""Values from a data file, which may be a histogram: classes beside their counts."""

from __future__ import annotations

import re
import warnings
from typing import Any

import numpy as np

from mcsim.arrays import Floats
from mcsim.errors import ModelError, brief, positive
from mcsim.files.reading import with_origin
from mcsim.files.table import Column, File, Series, Table, bare_name, open_table, option

_MOST_CLASSES = 2000
_NUMBER = r"([-+]?\d+(?:[.,]\d+)?)"
_CLASS = re.compile(rf"{_NUMBER}\s*(?:[-\u2013\u2014]|to|bis|à|a|\.{{2,3}})\s*<?\s*{_NUMBER}[^\d]*")
_INTERVAL = re.compile(rf"[][(]\s*{_NUMBER}\s*[,;]\s*{_NUMBER}\s*[][)]")
_COUNT_NAME = re.compile(
    r"(abs|rel)?\w*(counts?|freq|fr[eé]quen[cz][eyia]*|frecuencia|h(ä|ae?)ufigkeit|anzahl|anteil|aantal|antal|effectif"
    r"|occurr?ences?|observations|percent(age)?|probability|share)"
)
#: These are counts only beside classes: beside the numbers of specimens they are lives.
_LIFE_NAME = re.compile(r"n|number.*|hours|days|cycles|stunden|tage|heures")


def read_values(
    file: File,
    column: Column | None = None,
    *,
    weights: Column | None = None,
    time: Column | None = None,
    **options: Any,
) -> tuple[Floats, Floats | None]:
    """A column, and the column `weights`. Without that, what looks like a histogram is asked about, unless "none"."""
    with open_table(file, **options) as table:
        if weights is not None and weights != "none":
            return _classes(table, column, weights)
        record = table.record(column, "none" if time is None else time)
        if options.get("header") is None and options.get("rows") is None:
            _ask_about_first_row(table, column, record)
        if weights is None and len(record.values) <= _MOST_CLASSES:
            _ask_about_counts(table, column, record)
        return with_origin(record.values, [record.reading]), None


def as_counts(weights: Floats | None, total: float | None) -> Floats | None:
    """The counts of a fit from a file's weights, which are shares of `total` observations if that is given."""
    if weights is None:
        if total is not None:
            raise ModelError("total goes with a column of weights")
        return None
    if total is not None:
        return np.rint(weights * positive("total", total) / positive("the sum of the weights", weights.sum()))
    advice = f"give the number of observations with {option('total', 'N')}".replace('"N"', "N")
    if np.any(weights % 1):
        raise ModelError(f"the weights are not whole counts, and shares do not tell how large the errors are: {advice}")
    if 98 <= weights.sum() <= 102:
        warnings.warn(f"the weights count as {weights.sum():g} values; if they are percentages, {advice}", stacklevel=2)
    return weights


def _classes(table: Table, column: Column | None, weights: Column) -> tuple[Floats, Floats]:
    """The middle of each class, and its weight. A class is a number, a range, or two columns of bounds."""
    counted = table.index(weights)
    if column is None:
        others = [index for index, kind in enumerate(table.kinds) if index != counted and kind != "empty"]
        others = [index for index in others if table.names[index]] or others  # R and pandas number the rows.
        places = [index for index in others if table.kinds[index] == "number"] or others
    else:
        places = [table.index(column)]
    kinds = ["number" if table.kinds[index] == "number" else "text" for index in places]
    ask = f"say which column holds the classes, with {option('column', 'NAME')}"
    if len(places) != 1 and kinds != ["number", "number"]:
        raise ModelError(ask)
    wanted = [(index + 1, kind) for index, kind in zip(places, kinds, strict=True)]
    (*classes, counts), rows = table.read(*wanted, (counted + 1, "number"))
    reading, values = table.reading, classes[0]
    if counts.min() < 0:
        raise ModelError(f"row {rows[counts.argmin()]}: a weight cannot be negative")
    if len(classes) == 2:
        if not np.array_equal(classes[0][1:], classes[1][:-1]):
            raise ModelError(ask)
        values = _middles(np.column_stack(classes))
    elif kinds == ["text"]:
        used = counts > 0  # An open class, such as ">20", does no harm if it is empty.
        bounds = [_bounds(cell, row) for cell, row in zip(values[used].tolist(), rows[used], strict=True)]
        values, counts = _middles(np.reshape(bounds, (-1, 2))), counts[used]
    elif len(values) <= _MOST_CLASSES:
        for other in _columns_beside(table, places[0], rows).values():
            if len(values) > 2 and (np.array_equal(values[1:], other[:-1]) or np.array_equal(values[:-1], other[1:])):
                warnings.warn("the column holds bounds of classes; name none, to take their middles", stacklevel=2)
    return with_origin(values, [reading]), counts


def _bounds(cell: str, row: int) -> list[float]:
    if match := _CLASS.fullmatch(cell.strip()) or _INTERVAL.fullmatch(cell.strip()):
        low, high = (float(each.replace(",", ".")) for each in match.groups())
        if low <= high:
            return [low, high]
    raise ModelError(f"row {row}: {brief(cell)} is not a class with two ends, such as 0-2")


def _middles(bounds: Floats) -> Floats:
    warnings.warn("each class counts at its middle, so wide classes overstate the scatter", stacklevel=2)
    return bounds.mean(axis=1)


def _columns_beside(table: Table, index: int, rows: np.ndarray) -> dict[int, Floats]:
    """The other columns in these rows: numbers, the lower ends of classes, and NaN. Nothing in them stops the run."""
    others = [each for each, kind in enumerate(table.kinds) if each != index and kind in ("number", "text")]
    if not others:
        return {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The first reading gave them.
        texts, every_row = table.read(*((each + 1, "text") for each in others))
    kept = np.isin(every_row, rows)
    return {each: np.array([*map(_number, cells[kept].tolist())]) for each, cells in zip(others, texts, strict=True)}


def _number(cell: str) -> float:
    match = _CLASS.fullmatch(cell) or _INTERVAL.fullmatch(cell)
    try:
        return float((match[1] if match else cell).replace(",", "."))
    except ValueError:
        return np.nan


def _ask_about_first_row(table: Table, column: Column | None, record: Series) -> None:
    """Stop if the first value, far from the others, is the number from 0 by which pandas names a nameless column."""
    first, rest, index = record.values[0], record.values[1:], table.index(column)
    if any(table.names) or record.rows[0] != 1 or len(rest) < 3 or first not in (index, index - 1):
        return
    if max(rest.min() - first, first - rest.max()) > np.ptp(rest) / 2:
        raise ModelError(
            f"the {first:g} in row 1 lies far from the other values, and may be the column's name, as pandas writes "
            f"it. If so, give {option('rows', '2:')}; if it is a value, {option('header', 0)}"
        )


def _ask_about_counts(table: Table, column: Column | None, record: Series) -> None:
    """Stop if the values are a histogram's classes or its counts; warn where the user may well have meant them."""
    index, values = table.index(column), record.values
    if len(values) < 3 or len(table.names) < 2:
        return
    names, pairs = table.names, []
    times = [each for each in table.time_columns() if names[each]]
    for other, cells in _columns_beside(table, index, record.rows).items():
        if index not in times and _is_histogram(values, cells, names[index], names[other], classes_fitted=True):
            pairs.append((index, other))
        elif other not in times and _is_histogram(cells, values, names[other], names[index], classes_fitted=False):
            pairs.append((other, index))
    if not pairs:
        return
    pairs = [pair for pair in pairs if names[pair[0]]] or pairs  # R and pandas number the rows.
    classes, counts = (names[each] or each + 1 for each in pairs[0])
    remedy = option("weights", counts)
    if column is not None and pairs[0][1] == index:
        has_bounds = len(pairs) == 2
        remedy = f"{remedy} and name no column" if has_bounds else f"{option('column', classes)} and {remedy}"
    message = (
        f"this looks like a histogram, in which {counts!r} counts the classes {classes!r}. To take it so, give "
        f"{remedy}; to take {record.name!r} as single values, {option('weights', 'none')}"
    )
    if column is None or _in_even_steps(values):
        raise ModelError(message)
    warnings.warn(message, stacklevel=2)


def _in_even_steps(values: Floats) -> bool:
    steps = np.diff(values)
    return bool(len(steps) > 2 and steps[0] and np.allclose(steps, steps[0], rtol=0.02, atol=0))


def _is_histogram(classes: Floats, counts: Floats, class_name: str, name: str, *, classes_fitted: bool) -> bool:
    """Whether distinct classes stand beside what has the name of counts or, if they are in order, their shape."""
    known = classes[np.isfinite(classes)]  # The first and last class may be open.
    if len(known) < max(3, len(classes) - 2) or len(np.unique(known)) < len(known):
        return False
    if not np.all(counts >= 0) or not np.ptp(counts) or (_in_even_steps(counts) and not _in_even_steps(known)):
        return False
    is_whole, is_shares = not np.any(counts % 1), any(abs(counts.sum() / total - 1) < 0.02 for total in (1, 100, 1000))
    if _COUNT_NAME.fullmatch(bare_name(name)) and "hz" not in name.casefold() and (is_whole or is_shares):
        return True
    if abs(np.sign(np.diff(known)).sum()) < len(known) - 1:
        return False
    if classes_fitted and _in_even_steps(known):  # No sample looks like that.
        return True
    has_unit = bool(re.search(r"[([/]", class_name))
    is_serial = not has_unit and not np.any(known % 1) and abs(np.median(np.diff(known))) == 1
    if _LIFE_NAME.fullmatch(bare_name(name)) and not (is_serial or classes_fitted):
        return True
    return (is_whole or is_shares) and _is_hump(counts, is_serial)


def _is_hump(counts: Floats, is_serial: bool) -> bool:
    """Whether they rise once and fall to a low end. Numbered specimens can by chance, if few, sorted or skewed."""
    heights, top = np.sqrt(counts), int(counts.argmax())
    climb = np.abs(np.diff(heights)).sum() / (2 * heights[top] - heights[0] - heights[-1])
    if len(counts) < 5 or counts[-1] > 0.3 * counts[top] or (is_serial and (len(counts) < 8 or top == 0)):
        return False
    if climb < (min(1.3, 1 + 0.03 * (len(counts) - 6)) if is_serial else 1.3):
        return True
    # Small counts are ragged, but neighbours are still alike.
    is_long_tailed = 10 <= len(counts) <= 50 and climb < 2 and counts[-1] < 0.1 * counts[top]
    return bool(is_long_tailed and np.sum(np.diff(heights) ** 2) < 0.7 * len(counts) * heights.var())
