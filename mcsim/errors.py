"""The one error for bad input, and the checks that word it."""

from __future__ import annotations

import difflib
import math
import numbers
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from mcsim.terminal import printable

_MOST_NAMES_LISTED = 24


class ModelError(ValueError):
    """Bad input: the message names the place and the cause. It is one line, and safe to print."""

    def __init__(self, message: object = "") -> None:
        super().__init__(printable(str(message)))


@contextmanager
def located(place: str) -> Iterator[None]:
    """Prefix any ModelError raised inside with `place`, such as a file or a key."""
    try:
        yield
    except ModelError as error:
        raise ModelError(f"{place}: {error}") from error.__cause__


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather the warnings raised inside, such as the reader's, for a result to carry. The list fills on leaving."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield messages
    messages += dict.fromkeys(str(each.message) for each in caught if each.category is UserWarning)


def brief(value: object, width: int = 60) -> str:
    """`repr(value)`, cut short enough for a message."""
    text = repr(value)
    return text if len(text) <= width else text[: width - 3] + "..."


def unknown(kind: str, name: object, known: Iterable[object]) -> ModelError:
    """The error for a name that is not among `known`, with the nearest match and the choices."""
    names = [str(each) for each in known]
    folded = {each.casefold(): each for each in names}
    nearest = difflib.get_close_matches(str(name)[:100].casefold(), folded, n=1, cutoff=0.6)
    message = f"unknown {kind} {brief(name)}"
    if nearest:
        message += f"; did you mean {folded[nearest[0]]!r}?"
    if names:
        more = ", ..." if len(names) > _MOST_NAMES_LISTED else ""
        message += f" (known: {', '.join(names[:_MOST_NAMES_LISTED])}{more})"
    return ModelError(message)


def at_most(limit: float, count: float, things: str, advice: str = "") -> None:
    """Refuse an input past its limit in docs/limits.md: "too many modes: 6,000, and the limit is 5,000; <advice>"."""
    if count > limit:
        message = f"too many {things}: {count:,.15g}, and the limit is {limit:,.15g}"
        raise ModelError(f"{message}; {advice}" if advice else message)


def choice(kind: str, name: object, known: Iterable[str]) -> str:
    """`name`, if it is one of `known`."""
    known = list(known)
    if not isinstance(name, str) or name not in known:
        raise unknown(kind, name, known)
    return name


def number(name: str, value: object, *, allow_infinite: bool = False) -> float:
    """`value` as a float; booleans, text and NaN are refused."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ModelError(f"{name} must be a number, not {brief(value)}")
    try:
        result = float(value)
    except OverflowError:
        raise ModelError(f"{name} is too large for a floating-point number") from None
    if math.isnan(result) or (math.isinf(result) and not allow_infinite):
        raise ModelError(f"{name} must be a finite number, not {result}")
    return result


def positive(name: str, value: object) -> float:
    """`value` as a finite float above zero."""
    result = number(name, value)
    if result <= 0:
        raise ModelError(f"{name} must be positive, not {result:g}")
    return result


def fraction(name: str, value: object) -> float:
    """`value` as a float strictly between 0 and 1."""
    result = number(name, value)
    if not 0 < result < 1:
        raise ModelError(f"{name} must lie between 0 and 1, not {result:g}")
    return result


def whole(name: str, value: object, least: int = 1) -> int:
    """`value` as an int of at least `least`; a float such as 1e9 passes if it is whole."""
    if number(name, value) % 1 or value < least:  # type: ignore[operator]
        raise ModelError(f"{name} must be a whole number of at least {least}, not {value}")
    return int(value)  # type: ignore[call-overload]
