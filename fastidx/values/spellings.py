"""Reads text as the dates, times of day or numbers that it spells. What one text leaves open, the others may settle."""

import contextlib
import functools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

DATES, TIMES, NUMBERS = "dates", "times of day", "numbers"
LONGEST = 80  # bytes of a text that may spell one of those
SECOND = 10**6
_BATCH_ROWS = 1 << 16
_MISSING: tuple[str, ...] = "", "na", "n/a", "#n/a", "<na>", "null", "none", "nil", "nan", "nat", "\\n", "?", "-", "."
_MISSING += "#div/0!", "#value!", "#num!", "#ref!"

# Both Python and Arrow read these patterns. They are for text in lower case, with single spaces.
_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {name[:n]: str(at + 1) for at, name in enumerate(_MONTHS.split()) for n in (3, 9)} | {"sept": "9"}
_MONTH = f"(?P<month>{'|'.join(_MONTH_NUMBERS)})\\.?"
_ANY_MONTH = r"(?P<month>[a-zà-žа-я]{3,12})\.?"  # one in another language is still a date, though it cannot be read
_WEEKDAYS = "mon|tue|wed|thu|fri|sat|sun"
_WEEKDAY, _DAY = rf"(?:(?:{_WEEKDAYS})[a-z]*\.?,? )?", r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_CLOCK = r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)? ?(?P<half>[ap]\.?m\.?)?"
_OFFSET = r"(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?"
_ZONE = rf" ?(?P<zone>z|[a-z]{{3,4}})?(?:{_OFFSET}(?: [a-z]{{3,4}}| ?[(\[].*[)\]])?)?"
_TIME = rf"(?:(?:t|,? |:| at ){_CLOCK}{_ZONE})?"
_SMALL = r"0?[1-9]|[12]\d|3[01]"
_DATE_PATTERNS = (
    rf"(?P<year>\d{{4}})[-/.年](?P<month>\d\d?)[-/.月](?P<day>\d\d?)日?{_TIME}",
    rf"{_WEEKDAY}(?P<one>{_SMALL})(?P<mark>[-/]|\. ?)(?P<other>{_SMALL})(?:[-/]|\. ?)(?P<year>\d{{4}}){_TIME}",
    rf"(?:\d\d?/\d\d?/|\d\d-(?:0\d|1[012])-|(?:0\d|1[012])-[0-3]\d-|[0-3]\d\.[01]\d\.)(?P<year>\d\d){_TIME}",
    rf"{_WEEKDAY}{_DAY}[-/ ]?(?:of )?{_MONTH},?[-/ ]?(?P<year>\d{{4}}|\d\d){_TIME}",
    rf"{_WEEKDAY}{_DAY}[- ](?:de )?{_ANY_MONTH} (?:de )?(?P<year>(?:19|20)\d\d){_TIME}",
    rf"{_WEEKDAY}{_MONTH}[-/ ]{_DAY},?[-/ ](?P<year>\d{{4}}|\d\d){_TIME}",
    rf"{_WEEKDAY}{_MONTH} {_DAY} {_CLOCK}{_ZONE} (?P<year>\d{{4}})",
    rf"(?P<year>\d{{4}})[-/ ]{_MONTH}[-/ ](?P<day>\d\d?){_TIME}",
    rf"(?P<year>\d{{4}})(?P<month>\d\d)(?P<day>\d\d)t(?P<hour>\d\d)(?P<minute>\d\d)(?P<second>\d\d)?{_ZONE}",
    r"(?P<year>[12]\d{3})[-/](?P<month>0?[1-9]|1[012])",
    r"(?P<month>0?[1-9]|1[012])[-/](?P<year>[12]\d{3})",
    rf"{_MONTH},?[- ](?P<year>\d{{4}}|\d\d)",
)
_PATTERNS = {DATES: _DATE_PATTERNS, TIMES: (_CLOCK + _ZONE,)}
_CURRENCY = "[$€£¥₹]|usd|eur|gbp|chf"
_NUMBER = (
    rf"(?P<open>\()?(?P<sign>[-+−])?(?:(?P<before>{_CURRENCY}) ?(?P<late_sign>-)?)?"
    r"(?P<digits>[.,]?\d(?:[\d.,'’ _]*\d)?\.?)(?P<exponent>e[-+]?\d{1,3})?"
    rf"(?P<after> ?(?:{_CURRENCY}|%|[kmgt]i?b|[kmc]?[gm]|k|bn|m?s)| [a-z]{{1,3}})?\)?"
)
_FIRST_WORDS = {*_MONTH_NUMBERS, *_WEEKDAYS.split("|"), *_CURRENCY.split("|")}
_WITH_POINT = r"(?:\d*|[1-9]\d{0,2}(?:[,'’ _]\d{3})+|[1-9]\d?(?:,\d\d)+,\d{3})(?:\.\d*)?"
_WITH_COMMA = r"(?:\d*|[1-9]\d{0,2}(?:[.'’ _]\d{3})+)(?:,\d+)?"
_EXACT = pa.decimal256(76, 30)  # for numbers with more digits than a float64 holds


class Style(NamedTuple):
    """What some texts have shown of the way in which they are written."""

    day_first: bool | None = None
    decimal_comma: bool = False
    unit: str = ""
    is_plain: bool = True  # no number has a unit, a comma or groups of digits
    offsets: tuple[int, ...] = ()  # the distinct ones from UTC, in microseconds


NO_STYLE = Style()


class Reading(NamedTuple):
    """Some texts as values of one kind. Dates and times are microseconds, in UTC if they have offsets."""

    kind: str
    values: pa.Array | pa.ChunkedArray  # null where a text is no such value
    alike: np.ndarray  # which texts are shaped like one, as 2024-02-30 is
    style: Style = NO_STYLE
    doubt: str | None = None  # why the values cannot be relied on


def may_spell(text: str) -> bool:
    """A quick test of one text, which spares ordinary words the readers."""
    if len(text) > LONGEST or not any(map(str.isdigit, text)):
        return False
    text = " ".join(text.lower().split())
    # The commonest words are told without the whole pattern, which is slow to compile.
    if re.match("[a-z]", text) and text[:3] not in _FIRST_WORDS:
        return False
    return bool(re.fullmatch(r"[0-9]+|[0-9]{4}-[0-9]{2}-[0-9]{2}", text) or _any_spelling().fullmatch(text))


def is_missing(text: str | None) -> bool:
    return text is None or text.strip().lower() in _MISSING


@functools.cache
def _any_spelling() -> re.Pattern[str]:
    return re.compile(re.sub(r"\?P<\w+>", "?:", "|".join([_NUMBER, *_PATTERNS[TIMES], *_DATE_PATTERNS])))


def tidied(texts: pa.Array) -> pa.Array:
    """As the readers want them, with a null for each mark of a missing value."""
    texts = pc.utf8_trim_whitespace(pc.replace_substring_regex(pc.utf8_lower(texts), r"[\s\p{Zs}]{2,}|[^\P{Zs} ]", " "))
    return pc.if_else(pc.is_in(texts, pa.array(_MISSING, texts.type)), None, texts)


def are_digits(texts: pa.ChunkedArray) -> bool:
    """Whether they hold nothing else. Their bytes as one run are far quicker to test than each text."""
    for chunk in filter(len, texts.chunks):
        _, offsets, data = chunk.buffers()
        edges = np.frombuffer(
            offsets, np.int32 if chunk.type == pa.string() else np.int64, chunk.offset + len(chunk) + 1
        )
        letters = np.frombuffer(data or b"", np.uint8)[edges[chunk.offset] : edges[-1]]
        if len(letters) and not ord("0") <= letters.min() <= letters.max() <= ord("9"):
            return False
    return True


def read_plainly(texts: pa.ChunkedArray) -> Reading | None:
    """Digits and ISO 8601 by Arrow's casts, which are far quicker than patterns. None for anything else."""
    kinds = [pa.int64()] if are_digits(texts) else [pa.timestamp("us", z) for z in (None, "UTC")]
    for kind in kinds:
        with contextlib.suppress(pa.ArrowInvalid):
            texts[:64].cast(kind)  # a cast does not stop at its first failure
            values, offsets = texts.cast(kind).cast(pa.int64()), np.empty(0, np.int64)
            if getattr(kind, "tz", None):
                ends = pc.unique(pc.utf8_slice_codeunits(texts, -6)).drop_null()
                offsets = np.unique(_offsets(_parts(ends, (f".*?(?:Z|{_OFFSET})",))[1]))
            style = Style(offsets=tuple(offsets.tolist()))
            return Reading(NUMBERS if kind == pa.int64() else DATES, values, np.asarray(texts.is_valid()), style)
    return None


def read(kind: str, texts: pa.Array, beside: Style | None = None) -> Reading:
    """Of at least one text, `tidied`. `beside` is the style of the column that they are to be compared with."""
    return _read_numbers(texts, beside) if kind == NUMBERS else _read_moments(kind, texts, beside or NO_STYLE)


def alike_numbers(*numbers: pa.Array | pa.ChunkedArray) -> list[pa.Array | pa.ChunkedArray]:
    """In one type. Arrow's own choice fails on integers that a float64 cannot hold."""
    kinds = {own.type for own in numbers}
    if len(kinds) == 1:
        return list(numbers)
    if not any(map(pa.types.is_floating, kinds)):
        are_small = all(pa.types.is_integer(kind) and kind != pa.uint64() for kind in kinds)
        return [own.cast(pa.int64() if are_small else _EXACT) for own in numbers]
    # Through text a decimal becomes the nearest float, which Arrow's direct cast can miss.
    texts = (own.cast(pa.string()) if pa.types.is_decimal(own.type) else own for own in numbers)
    return [own.cast(pa.float64(), safe=False) for own in texts]


class _Parts(dict[str, pa.Array]):
    """The named groups of patterns, for each of some texts. A group that took no part is empty."""

    def __init__(self, empty: pa.Array) -> None:
        self._empty = empty

    def __missing__(self, name: str) -> pa.Array:
        return self._empty

    def has(self, name: str) -> np.ndarray:
        return np.asarray(pc.binary_length(self[name])) > 0

    def among(self, name: str, *texts: str) -> np.ndarray:
        return np.asarray(pc.is_in(self[name], pa.array(texts, self._empty.type)))

    def number(self, name: str, default: int = 0) -> np.ndarray:
        return np.asarray(pc.if_else(pc.ascii_is_decimal(self[name]), self[name], str(default)).cast(pa.int64()))


def _parts(texts: pa.Array, patterns: tuple[str, ...]) -> tuple[np.ndarray, _Parts]:
    """(which texts match, the groups of the first pattern that each matches)."""
    matched, parts = np.zeros(len(texts), np.bool_), _Parts(pa.repeat(pa.scalar("", texts.type), len(texts)))
    for pattern in patterns:
        found = pc.extract_regex(pc.if_else(matched, None, texts), f"^(?:{pattern})$")
        if found.null_count < len(found):
            for field, group in zip(found.type, found.flatten(), strict=True):
                parts[field.name] = pc.coalesce(group, parts[field.name])
            matched |= np.asarray(found.is_valid())
        if matched.sum() == len(texts) - texts.null_count:
            break
    return matched, parts


def _batches(texts: pa.Array) -> Iterator[pa.Array]:
    """Copies, since PyArrow 19's `if_else` misreads a slice of text."""
    return (pa.concat_arrays([texts[start : start + _BATCH_ROWS]]) for start in range(0, len(texts), _BATCH_ROWS))


def _matches(texts: pa.Array, pattern: str) -> np.ndarray:
    return np.asarray(pc.match_substring_regex(texts, f"^(?:{pattern})$").fill_null(False))


def _example(texts: pa.Array, chosen: np.ndarray) -> str:
    return repr(texts[int(chosen.argmax())].as_py())


class _Moments(NamedTuple):
    """Texts taken apart as dates or times, before it is known whether days or months come first."""

    alike: np.ndarray
    day_first: np.ndarray  # the values if days do, or _INVALID
    month_first: np.ndarray
    is_dotted: np.ndarray
    has_short_year: np.ndarray
    has_named_zone: np.ndarray
    has_offset: np.ndarray
    offsets: np.ndarray


_INVALID = np.iinfo(np.int64).min


def _offsets(parts: _Parts) -> np.ndarray:
    return np.where(parts.among("sign", "-"), -60, 60) * (parts.number("hours") * 60 + parts.number("minutes")) * SECOND


def _moments(kind: str, texts: pa.Array) -> _Moments:
    alike, parts = _parts(texts, _PATTERNS[kind])
    names, numbers = (pa.array(list(own), texts.type) for own in (_MONTH_NUMBERS, _MONTH_NUMBERS.values()))
    parts["month"] = pc.coalesce(numbers.take(pc.index_in(parts["month"], names)), parts["month"])
    parts["fraction"] = pc.utf8_rpad(pc.utf8_slice_codeunits(parts["fraction"], 0, 6), 6, "0")
    hour, minute, second = map(parts.number, ("hour", "minute", "second"))
    has_half, offsets = parts.has("half"), _offsets(parts)
    valid = alike & (hour <= np.where(has_half, 12, 24)) & (minute < 60) & (second <= 60)
    hour = np.where(has_half, hour % 12 + 12 * np.asarray(pc.starts_with(parts["half"], "p")), hour)
    clock = ((hour * 60 + minute) * 60 + second) * SECOND + parts.number("fraction") - offsets
    years, is_open = parts.number("year", 1970) - 1970, parts.has("one")

    def values(day_group: str, month_group: str) -> np.ndarray:
        day = np.where(is_open, parts.number(day_group), parts.number("day", 1))
        month = np.where(is_open, parts.number(month_group), parts.number("month", int(kind == TIMES)))
        months = (12 * years + month - 1).astype("M8[M]")
        days = months.astype("M8[D]") + (day - 1)
        exists = valid & (month >= 1) & (month <= 12) & (days.astype("M8[M]") == months)
        return np.where(exists, days.astype("M8[us]").astype(np.int64) + clock, _INVALID)

    has_offset = parts.has("sign") | parts.among("zone", "z", "utc", "gmt")
    return _Moments(
        alike,
        values("one", "other"),
        values("other", "one"),
        parts.among("mark", ".", ". "),
        np.asarray(pc.binary_length(parts["year"])) == 2,
        parts.has("zone") & ~has_offset,
        has_offset,
        offsets,
    )


def _read_moments(kind: str, texts: pa.Array, beside: Style) -> Reading:
    found = _Moments(*map(np.concatenate, zip(*(_moments(kind, own) for own in _batches(texts)), strict=True)))
    differ = found.day_first != found.month_first
    by_day, by_month = differ & (found.month_first == _INVALID), differ & (found.day_first == _INVALID)
    day_first, doubts = beside.day_first, []
    if found.has_short_year.any():
        doubts.append(f"{_example(texts, found.has_short_year)} does not give its year in full")
    if by_day.any() and by_month.any():
        doubts.append(f"{_example(texts, by_day)} has the day first, and {_example(texts, by_month)} the month")
    elif by_day.any() or by_month.any():
        day_first = bool(by_day.any())
    elif differ.any() and day_first is None:
        day_first = True  # as it is wherever dates are written with dots
        if not found.is_dotted[differ].all():
            doubts.append(f"{_example(texts, differ)} may have the day or the month first")
    if found.has_named_zone.any():
        doubts.append(f"{_example(texts, found.has_named_zone)} names its zone, which does not settle its offset")
    if found.has_offset.any() and (local := found.alike & ~found.has_offset).any():
        doubts.append(f"{_example(texts, found.has_offset)} has an offset from UTC, and {_example(texts, local)} none")
    values = found.day_first if day_first else found.month_first
    style = Style(day_first, offsets=tuple(np.unique(found.offsets[found.has_offset]).tolist()))
    return Reading(kind, pa.array(values, mask=values == _INVALID), found.alike, style, next(iter(doubts), None))


def _number_parts(texts: pa.Array) -> tuple[pa.Array, ...]:
    """(signs, digits with their separators, exponents, units)."""
    parts = _parts(texts, (_NUMBER,))[1]
    negative = parts.among("sign", "-", "−") | parts.has("late_sign") | parts.has("open")
    units = pc.if_else(parts.has("before"), parts["before"], pc.utf8_trim_whitespace(parts["after"]))
    return pc.if_else(negative, "-", "").cast(texts.type), parts["digits"], parts["exponent"], units


def _read_numbers(texts: pa.Array, beside: Style | None) -> Reading:
    signs, digits, exponents, units = map(pa.concat_arrays, zip(*map(_number_parts, _batches(texts)), strict=True))
    digits = pc.if_else(pc.equal(digits, ""), None, digits)
    by_point, by_comma = _matches(digits, _WITH_POINT), _matches(digits, _WITH_COMMA)
    alike = by_point | by_comma
    comma, doubt = _has_decimal_comma(texts, digits, by_point, by_comma, beside)
    own_units = pc.unique(units.filter(alike)).to_pylist()
    unit = max(own_units, default="")
    if len(set(own_units) - ({""} if re.fullmatch(_CURRENCY, unit) else set())) > 1:
        one, other = (_example(texts, alike & np.asarray(pc.equal(units, own))) for own in own_units[:2])
        doubt = doubt or f"{one} and {other} have different units"
    bare = pc.replace_substring_regex(digits, r"[^\d,]" if comma else r"[^\d.]", "")
    spelled = pc.binary_join_element_wise(
        signs, pc.replace_substring(bare, ",", "."), exponents, pa.scalar("", bare.type)
    )
    is_plain = not unit and bool(_matches(digits, r"\d*\.?\d*")[alike].all()) and not comma
    style = Style(decimal_comma=comma, unit=unit, is_plain=is_plain)
    return Reading(
        NUMBERS, _as_numbers(pc.if_else(by_comma if comma else by_point, spelled, None)), alike, style, doubt
    )


def _has_decimal_comma(
    texts: pa.Array, digits: pa.Array, by_point: np.ndarray, by_comma: np.ndarray, beside: Style | None
) -> tuple[bool, str | None]:
    """(the answer, a doubt). `by_point` and `by_comma` say which texts can be read with each decimal mark."""
    points, commas = by_point & ~by_comma, by_comma & ~by_point
    if points.any() and commas.any():
        return False, f"{_example(texts, points)} has a decimal point, and {_example(texts, commas)} a decimal comma"
    either = by_point & by_comma & _matches(digits, ".*[.,].*")
    if points.any() or commas.any() or not either.any():
        return bool(commas.any()), None
    if beside is not None and not beside.decimal_comma:  # a filter has decimal points itself
        return False, None
    # Whoever writes 1,200 for 1.2 also writes 900,000 for 900.
    has_whole, has_padded = _matches(digits, r"\d{1,3}").any(), _matches(digits, r"\d+,\d\d0").any()
    if beside is None and has_whole and has_padded and not _matches(digits, r".*\..*").any():
        return False, None
    return False, f"the separator in {_example(texts, either)} may mark thousands or decimals"


def _as_numbers(texts: pa.Array) -> pa.Array:
    is_long = (pc.max(pc.binary_length(texts)).as_py() or 0) > 15
    for kind, pattern in (pa.int64(), r"-?\d+"), *[(_EXACT, r"-?\d{0,46}\.?\d{0,30}")] * is_long:
        if _matches(texts, pattern).sum() == len(texts) - texts.null_count:
            with contextlib.suppress(pa.ArrowInvalid):
                return texts.cast(kind)
    return texts.cast(pa.float64())
