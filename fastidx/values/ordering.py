"""Compares and ranks the values of a column by what they mean, for filters and for `prefer`."""

import contextlib
import functools
import itertools
import logging
import re
from collections.abc import Sequence
from typing import Any, NamedTuple, NoReturn, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastidx.errors import InputError
from fastidx.values import spellings
from fastidx.values.spellings import DATES, NO_STYLE, NUMBERS, SECOND, TIMES, Reading, Style, may_spell

_PEEKED_ROWS, _SAMPLED_ROWS = 64, 1024
_DIGITS = r"[-+]?[\d.]+(e[-+]?\d+)?"
_CODE = r"^(\+|0\d)"  # such as a telephone number or a postcode
_FINER = r":\d\d[.,]\d{6}(?P<digits>\d{1,9})"  # than a microsecond
_PLAIN_SPELLINGS = {DATES: "2024-01-31 or 2024-01-31T18:00+01:00", TIMES: "18:00", NUMBERS: "1200 or 1200.5"}


class Meaning(NamedTuple):
    """A column as dates, times of day or numbers. Dates and times are microseconds, in UTC if they have offsets."""

    kind: str
    values: pa.ChunkedArray  # null where a row has no such value
    style: Style = NO_STYLE
    doubt: str | None = None  # why the values cannot be relied on
    stray: str | None = None  # a text that is no such value
    share: float = 1.0  # of the rows or of the distinct texts, whichever is more, that look like such values

    @property
    def prevails(self) -> bool:
        return self.share >= 0.5


class Column:
    """The values of a column. A relation is the name of an Arrow function such as "less", and a word is a user's text.

    categories: its values from the least to the greatest, if its source gave them an order.
    known: the meanings of columns by name, which a caller may keep so that no text is read twice.
    live: which rows count when the spelling is judged, or None for all.
    """

    def __init__(
        self,
        name: str,
        values: pa.ChunkedArray,
        categories: Sequence[str] | None = None,
        known: dict[str, Meaning | None] | None = None,
        live: np.ndarray | None = None,
    ) -> None:
        self._live = live
        self.name, self._categories, self._known = name, categories, {} if known is None else known
        self.values = values.cast(pa.float32()) if pa.types.is_float16(values.type) else values
        self.is_text = values.type in (pa.string(), pa.large_string())

    def compared(self, relation: str, word: str) -> pa.ChunkedArray:
        """For each row true, false, or null if it has no value."""
        if self.values.null_count == len(self.values) and (self.is_text or pa.types.is_null(self.values.type)):
            return _nulls(len(self.values))
        if self._categories is not None and not _is_equality(relation):
            return pc.call_function(relation, [self._places(self._categories), pa.scalar(self._place_of(word))])
        if not self.is_text and (value := self._value_of(word)) is not None:
            is_fraction = pa.types.is_floating(value.type)  # Arrow refuses to round a large integer by itself
            return pc.call_function(
                relation, [self.values.cast(value.type, False) if is_fraction else self.values, value]
            )
        if _is_equality(relation):
            return self.among([word]) if relation == "equal" else pc.invert(self.among([word]))
        if (meaning := self._meaning_beside(word)) is None:
            return pc.call_function(relation, [self.values, self._text(word)])
        return self._by_meaning(meaning, relation, word)

    def among(self, words: Sequence[str]) -> pa.ChunkedArray:
        """Null for a null, as a comparison is, so that `not` does not let nulls pass."""
        if pa.types.is_null(self.values.type):
            return _nulls(len(self.values))
        values = [self._text(word) if self.is_text else self._value_of(word) for word in words]
        own = [value for value in values if value is not None and value.type == self.values.type]
        unread = [word for word, value in zip(words, values, strict=True) if value is None]
        meaning = self._meaning_of_type(unread[0]) if unread else None
        if len(own) == 1:
            found = pc.equal(self.values, own[0])
        else:
            found = pc.if_else(self.values.is_valid(), pc.is_in(self.values, pa.array(own, self.values.type)), None)
        if self.is_text:
            return functools.reduce(_either, self._spelled_otherwise(words), found)
        if meaning is None:
            return found
        if meaning.kind == NUMBERS:
            return _either(found, pc.is_in(*spellings.alike_numbers(self.values, self._read(meaning, unread).values)))
        return functools.reduce(_either, (self._by_meaning(meaning, "equal", word) for word in unread), found)

    def against(self, relation: str, other: Self) -> pa.ChunkedArray:
        """Row by row."""
        if len(self.values) in (self.values.null_count, other.values.null_count):
            return _nulls(len(self.values))
        if not _is_equality(relation) and (
            orders := [c._categories for c in (self, other) if c._categories is not None]
        ):
            if orders[0] != orders[-1]:
                raise InputError(f"the categories of {self.name!r} and {other.name!r} have different orders")
            return pc.call_function(relation, [own._places(orders[0]) for own in (self, other)])
        if self.is_text and other.is_text:
            return self._against_text(relation, other)
        if self.values.type != other.values.type and (pair := self._alike(other)):
            return pc.call_function(relation, pair)
        if self.is_text == other.is_text:
            with contextlib.suppress(pa.ArrowNotImplementedError, pa.ArrowTypeError):
                return pc.call_function(relation, [self.values, other.values])
        raise InputError(
            f"column {self.name!r} holds {self._contents()} and column {other.name!r} {other._contents()}, "
            f"which cannot be compared: for the word {other.name}, put it in quotes"
        )

    def ranks(self, descending: bool) -> np.ndarray:
        """Each row's place when sorted. Equal rows keep their order, and those without a value come last."""
        values = self.values
        if self._categories is not None:
            values = self._places(self._categories)
        elif self.is_text and (meaning := self._meaning) is not None:
            values = self._certain(meaning).values if meaning.prevails else self._as_text()
        if not pa.types.is_nested(values.type):
            with contextlib.suppress(pa.ArrowException):
                order = pc.sort_indices(pa.table({"": values}), [("", "descending" if descending else "ascending")])
                return order.to_numpy().argsort()
        raise InputError(f"column {self.name!r} holds {values.type}, which has no order: name another column")

    def has_own_order(self) -> bool:
        """Whether its text has another order than that of its letters, to judge by its first rows and then by all."""
        if self._categories is not None:
            return True
        return self._may_have_meaning() and (meaning := self._meaning) is not None and meaning.prevails

    def holds_words(self) -> bool:
        """Whether it is text, and mostly neither numbers nor dates."""
        return self.is_text and not ((meaning := self._meaning) and meaning.prevails)

    def has_value(self, word: str) -> bool:
        """Whether a row holds that very text, or a column of another type could hold it."""
        if self.is_text:
            return bool(pc.any(pc.equal(self._live_values(), self._text(word))).as_py())
        return not pa.types.is_null(self.values.type) and self._value_of(word) is not None

    def _value_of(self, word: str) -> pa.Scalar | None:
        """As Arrow reads it for this column's type, so that 0.1 is the float32 nearest to that."""
        kind = self.values.type
        for target in (kind, pa.int64()) if pa.types.is_signed_integer(kind) else (kind,):
            with contextlib.suppress(pa.ArrowException, UnicodeError):
                return pa.scalar(word).cast(target)
        if pa.types.is_integer(kind) and word.lower().lstrip("+-") in ("inf", "infinity", "nan"):
            return pa.scalar(float(word))
        return None

    def _text(self, word: str) -> pa.Scalar:
        try:
            return pa.scalar(word, self.values.type)
        except UnicodeError:
            self._refuse(word)

    def _refuse(self, word: str) -> NoReturn:
        raise InputError(f"{word!r} is not a value of column {self.name!r}, which holds {self._contents()}")

    def _contents(self) -> str:
        if not self.is_text:
            return str(self.values.type)
        return meaning.kind if (meaning := self._meaning) and meaning.prevails else "text"

    def _live_values(self) -> pa.ChunkedArray:
        if self._live is None:
            return self.values
        # PyArrow 19's `if_else` misreads a slice of text.
        chunks = [pa.concat_arrays([chunk]) if chunk.offset else chunk for chunk in self.values.chunks]
        return pc.if_else(self._live, pa.chunked_array(chunks, self.values.type), None)

    def _places(self, categories: Sequence[str]) -> pa.ChunkedArray:
        texts = self._live_values().cast(pa.large_string())
        places = pc.index_in(texts, pa.array(categories, texts.type))
        if places.null_count > texts.null_count:
            stray = texts.filter(pc.and_(places.is_null(), texts.is_valid()))[0].as_py()
            raise InputError(
                f"column {self.name!r} holds {stray[:80]!r}, which has no place in the order of its categories "
                f"({_in_order(categories)}): give all the rows of the source the same categories, and build again"
            )
        return places

    def _place_of(self, word: str) -> int:
        assert self._categories is not None
        value = None if self.is_text else self._value_of(word)
        if (text := word if value is None else value.cast(pa.string()).as_py()) not in self._categories:
            raise InputError(
                f"{word!r} is not one of the ordered categories of column {self.name!r}: {_in_order(self._categories)}"
            )
        return self._categories.index(text)

    @property
    def _meaning(self) -> Meaning | None:
        if not self.is_text:
            return _typed_meaning(self.values)
        if self.name not in self._known:
            self._known[self.name] = _spelled_meaning(self._live_values())
        return self._known[self.name]

    def _may_have_meaning(self) -> bool:
        """Judged by the first rows, so that a column of ordinary words costs nothing."""
        first = next((chunk for chunk in self.values.chunks if chunk.null_count < len(chunk)), self.values)
        texts = first[:_PEEKED_ROWS].to_pylist()
        return all(map(spellings.is_missing, texts)) or any(text and may_spell(text) for text in texts)

    def _meaning_of_type(self, word: str) -> Meaning:
        return self._meaning or self._refuse(word)

    def _meaning_beside(self, word: str) -> Meaning | None:
        """That by which the column is ordered against the word, or None for the order of text."""
        if not self.is_text:
            return self._meaning_of_type(word)
        if may_spell(word):
            if (meaning := self._meaning) is not None and meaning.prevails:
                return None if self._sorts_as_text(meaning, word) else self._certain(meaning)
            self._as_text()
        elif self.has_own_order() and (meaning := self._meaning) and meaning.share == 1 and not self._begins_like(word):
            self._refuse(word)
        return None

    def _sorts_as_text(self, meaning: Meaning, word: str) -> bool:
        """What is no date may still have a clear place: 2024-02-31 at the end of its month, or the season 2019-20."""
        if meaning.kind != DATES or not re.fullmatch(r"\d{4}-\d\d(-\d\d)?", word):
            return False
        if meaning.stray:
            return bool(pc.all(pc.match_substring_regex(self._live_values(), r"^\d{4}-\d\d$")).as_py())
        return bool(_read_words(meaning, [word]).values.null_count) and self._begins_like(word)

    def _begins_like(self, word: str) -> bool:
        """The beginning of a date in ISO 8601, such as 2024-01-15T08, sorts among such dates as text."""
        if not re.fullmatch(r"(\d{4}-[-\dT :]*)?", word):
            return False
        return bool(pc.all(pc.match_substring_regex(self.values, "^" + re.sub(r"\d", r"\\d", word))).as_py())

    def _as_text(self) -> pa.ChunkedArray:
        logging.getLogger("fastidx").warning(
            "fastidx: column %r is ordered as text, letter by letter, since most of it is neither numbers nor dates",
            self.name,
        )
        return self.values

    def _certain(self, meaning: Meaning) -> Meaning:
        if cause := meaning.doubt or (meaning.stray and f"{meaning.stray[:80]!r} is not one"):
            raise InputError(
                f"column {self.name!r} holds {meaning.kind} as text, but {cause}: "
                f"in the source, give it a type or write them all like {_PLAIN_SPELLINGS[meaning.kind]}"
            )
        return meaning

    def _read(self, meaning: Meaning, words: Sequence[str]) -> Reading:
        reading = _read_words(meaning, words)
        if reading.doubt:
            raise InputError(f"for column {self.name!r}, {reading.doubt}: write {_PLAIN_SPELLINGS[meaning.kind]}")
        if reading.values.null_count or reading.style.unit not in ("", meaning.style.unit):
            self._refuse(words[int(np.asarray(reading.values.is_null()).argmax())])
        return reading

    def _by_meaning(self, meaning: Meaning, relation: str, word: str) -> pa.ChunkedArray:
        answers = []
        for value in self._in_zones(meaning, self._read(meaning, [word])):
            values, value = spellings.alike_numbers(meaning.values, value)
            answer = pc.call_function(relation, [values, value[0]])
            if meaning.kind != NUMBERS and pc.any(ties := pc.equal(values, value[0]).fill_null(False)).as_py():
                answer = self._with_ties_settled(answer, ties, relation, word)
            answers.append(answer)
        if not all(answers[0].equals(answer) for answer in answers[1:]):
            raise InputError(
                f"column {self.name!r} has several offsets from UTC, and the answer depends on which {word!r} has: "
                "give it a time and an offset, as in 2024-01-31T00:00Z or 2024-01-31T00:00+01:00"
            )
        return answers[0]

    def _with_ties_settled(
        self, answer: pa.ChunkedArray, ties: pa.ChunkedArray, relation: str, word: str
    ) -> pa.ChunkedArray:
        """A meaning ends at the microsecond, and logs often go on to the nanosecond."""
        if not self.is_text and getattr(self.values.type, "unit", None) != "ns":
            return answer
        tied = self.values.filter(ties)
        if not self.is_text:
            tied = tied.cast(pa.int64()).cast(pa.timestamp("ns")).cast(pa.string())
        settled = pc.call_function(relation, [_finer_digits(tied), _finer_digits(pa.chunked_array([[word]]))[0]])
        return pa.chunked_array([pc.replace_with_mask(*(own.combine_chunks() for own in (answer, ties, settled)))])

    def _in_zones(self, meaning: Meaning, reading: Reading) -> list[pa.Array]:
        """What the words may stand for. A time that names no zone is in the column's."""
        offsets = meaning.style.offsets
        if reading.style.offsets and not offsets:
            raise InputError(
                f"the times of column {self.name!r} have no offset from UTC: compare them with such a time"
            )
        if reading.style.offsets or not offsets:
            return [reading.values]
        if not self.is_text:
            return [_in_utc(reading.values, self.values.type.tz)]
        return [
            pc.subtract(reading.values, own) for own in {min(offsets), max(offsets), offsets[0] * (len(offsets) == 1)}
        ]

    def _spelled_otherwise(self, words: Sequence[str]) -> list[pa.ChunkedArray]:
        """Which rows hold one of the words in another spelling. Plain digits are codes too, so 7 is not 007."""
        words = [word for word in words if may_spell(word)]
        are_plain = all(re.fullmatch(_DIGITS, word) for word in words)
        if not words or (are_plain and not self._has_separators()):
            return []
        if (meaning := self._meaning) is None or not meaning.prevails:
            return []
        if meaning.kind == NUMBERS:
            words = self._quantities(words, meaning)
        elif are_plain and not any(word.count(".") > 1 for word in words):
            words = []
        if not words:
            return []
        reading = _read_words(meaning, words)
        has_like_zone = bool(meaning.style.offsets) == bool(reading.style.offsets)
        if not (meaning.doubt or reading.doubt) and has_like_zone and reading.style.unit in ("", meaning.style.unit):
            values, wanted = spellings.alike_numbers(meaning.values, reading.values.drop_null())
            found = pc.equal(values, wanted[0]) if len(wanted) == 1 else pc.is_in(values, wanted)
            if meaning.kind == NUMBERS:
                return [pc.and_not(found, pc.match_substring_regex(self.values, _CODE))]
            if not any(_has_finer_digits(own) for own in (self.values.filter(found), pa.array(words))):
                return [found]
            read = itertools.compress(words, reading.values.is_valid().to_pylist())
            return [self._by_meaning(meaning, "equal", word) for word in read]
        # A word that is written as the column's own texts are needs no reading, and so leaves no doubt.
        others = [word for word, alike in zip(words, reading.alike, strict=True) if alike]
        if not (others := self._written_otherwise(others, meaning.kind)):
            return []
        certain = self._certain(meaning._replace(stray=None))
        return [functools.reduce(_either, (self._by_meaning(certain, "equal", word) for word in others))]

    def _quantities(self, words: list[str], meaning: Meaning) -> list[str]:
        """The words that may equal other numbers. A row's very text may be a label: `1,2` is not `1,20`."""
        is_plain, texts = meaning.style.is_plain, self._live_values()
        held = set(pc.unique(texts.filter(pc.is_in(texts, pa.array(words, texts.type)))).to_pylist())
        is_padded = is_plain and not held.issuperset(words) and self._has_fixed_decimals()
        return [
            word
            for word in words
            if not re.match(_CODE, word)
            and (not is_plain or (is_padded and word not in held) if re.fullmatch(_DIGITS, word) else word not in held)
        ]

    def _has_fixed_decimals(self) -> bool:
        """As prices have, whose last zeros only pad them. Those of the versions 1.9 and 1.10 count."""
        texts = self._live_values()
        fractions = texts.filter(pc.match_substring(texts, "."))
        places = pc.subtract(pc.binary_length(fractions), pc.find_substring(fractions, "."))
        return len(pc.unique(places)) == 1

    def _written_otherwise(self, words: list[str], kind: str) -> list[str]:
        """Those whose shape no row has. Numbers may differ in length and unit, and days without padding in length."""
        texts = pc.unique(self.values)
        for parts in [(r"\d+", r"\pL+")] if kind == NUMBERS else [(r"\d",), (r"[1-9]\d{3}", r"[1-9]\d?")]:
            if not words:
                break
            shapes, own = (_shapes(some, parts) for some in (texts, pa.array(words, texts.type)))
            words = list(itertools.compress(words, pc.invert(pc.is_in(own, shapes)).to_pylist()))
        return words

    def _has_separators(self) -> bool:
        return self._may_have_meaning() and not spellings.are_digits(self.values)

    def _against_text(self, relation: str, other: Self) -> pa.ChunkedArray:
        as_text = pc.call_function(relation, [self.values, other.values])
        if not _is_equality(relation):
            meanings = [meaning for meaning in (self._meaning, other._meaning) if meaning is not None]
            if pair := self._alike(other):
                return pc.call_function(relation, pair)
            if any(meaning.prevails for meaning in meanings):
                raise InputError(
                    f"column {self.name!r} holds {self._contents()} and column {other.name!r} {other._contents()}, "
                    "which have no common order"
                )
            if meanings:
                self._as_text()
        elif self._may_have_meaning() and other._may_have_meaning() and (own := self._meaning) and other._meaning:
            are_codes = own.kind == NUMBERS and own.style.is_plain and other._meaning.style.is_plain
            if not are_codes and (pair := self._alike(other, with_strays=True)):
                return pc.coalesce(pc.call_function(relation, pair), as_text)
        return as_text

    def _alike(self, other: Self, with_strays: bool = False) -> list[pa.ChunkedArray]:
        """The meanings of both columns in one type, or nothing if they are not of one kind."""
        one, two = self._meaning, other._meaning
        if one is None or two is None or one.kind != two.kind or not (one.prevails and two.prevails):
            return []
        for column, meaning in (self, one), (other, two):
            column._certain(meaning._replace(stray=None) if with_strays else meaning)
        both = f"the columns {self.name!r} and {other.name!r}"
        if bool(one.style.offsets) != bool(two.style.offsets):
            raise InputError(f"only one of {both} has offsets from UTC: give them to both in the source")
        if len({one.style.unit, two.style.unit} - {""}) > 1:
            raise InputError(f"{both} have different units: give them the same in the source")
        return spellings.alike_numbers(one.values, two.values)


def categories_of(values: pa.Array) -> list[str]:
    """Of an ordered dictionary, as text, which a manifest can hold whatever their type."""
    with contextlib.suppress(pa.ArrowException):
        return values.dictionary.drop_null().cast(pa.large_string()).to_pylist()
    return []


def common_categories(one: list[str], other: list[str]) -> list[str]:
    """The longer if it has the shorter in order. Otherwise there is no order to go by, and so no categories."""
    shorter, longer = sorted([one, other], key=len)
    own = set(shorter)
    return longer if shorter and [name for name in longer if name in own] == shorter else []


def _in_order(categories: Sequence[str]) -> str:
    return f"{' < '.join(categories) or 'on which its files disagree':.200}"


def _is_equality(relation: str) -> bool:
    return relation in ("equal", "not_equal")


def _nulls(count: int) -> pa.ChunkedArray:
    return pa.chunked_array([pa.nulls(count, pa.bool_())])


def _either(found: pa.ChunkedArray, more: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.or_(found, more.fill_null(False))


def _shapes(texts: pa.Array, parts: Sequence[str]) -> pa.Array:
    """With a mark in place of whatever fits each pattern."""
    for mark, part in zip("#@", parts, strict=False):
        texts = pc.replace_substring_regex(texts, part, mark)
    return texts


def _has_finer_digits(texts: pa.Array | pa.ChunkedArray) -> bool:
    return bool(pc.any(pc.match_substring_regex(texts, _FINER)).as_py())


def _finer_digits(texts: pa.ChunkedArray) -> pa.ChunkedArray:
    digits = pc.struct_field(pc.extract_regex(texts, _FINER), [0]).fill_null("")
    return pc.utf8_rpad(digits, 9, "0").cast(pa.int64())


def _read_words(meaning: Meaning, words: Sequence[str]) -> Reading:
    if meaning.kind == DATES:  # beside dates, 2024 and 20240131 are dates too
        words = [re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", re.sub(r"^\d{4}$", r"\g<0>-01-01", w)) for w in words]
    texts = pa.array([word.encode(errors="replace").decode() for word in words], pa.large_string())
    return spellings.read(meaning.kind, spellings.tidied(texts), meaning.style)


def _in_utc(local: pa.Array, zone: str) -> pa.Array:
    if fixed := re.fullmatch(r"([-+])(\d\d):?(\d\d)", zone):  # PyArrow 19 knows only named zones
        return pc.subtract(local, int(fixed[1] + "60") * (60 * int(fixed[2]) + int(fixed[3])) * SECOND)
    try:
        return pc.assume_timezone(local.cast(pa.timestamp("us")), zone).cast(pa.int64())
    except pa.ArrowInvalid:
        raise InputError(f"that time is not one moment in {zone}: give it an offset, such as +01:00") from None


def _typed_meaning(values: pa.ChunkedArray) -> Meaning | None:
    kind: Any = values.type
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        return Meaning(NUMBERS, values)
    if pa.types.is_time(kind):
        return Meaning(TIMES, values.cast(pa.time64("us"), safe=False).cast(pa.int64()))
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        zone = getattr(kind, "tz", None)
        moments = values.cast(pa.timestamp("us", zone), safe=False).cast(pa.int64())
        return Meaning(DATES, moments, Style(offsets=(0,) if zone else ()))
    return None


def _spelled_meaning(values: pa.ChunkedArray) -> Meaning | None:
    """Judged from all the rows, each distinct text once. None if no text looks like a date, a time or a number."""
    if values.null_count == len(values):
        return None
    if plain := spellings.read_plainly(values):
        return Meaning(plain.kind, plain.values, plain.style)
    if pc.max(pc.binary_length(values)).as_py() > spellings.LONGEST:
        values = pc.utf8_slice_codeunits(values, 0, spellings.LONGEST)
    encoded = values.cast(pa.large_string()).dictionary_encode().combine_chunks()
    codes, distinct = np.asarray(encoded.indices.drop_null()), len(encoded.dictionary)
    # A kind that neither a sample of the rows nor one of the distinct texts shows cannot prevail.
    places = np.r_[codes[:: 1 + len(codes) // _SAMPLED_ROWS], 0 : distinct : 1 + distinct // _SAMPLED_ROWS]
    sample = spellings.tidied(encoded.dictionary.take(places))
    if not (kinds := [kind for kind in (NUMBERS, DATES, TIMES) if spellings.read(kind, sample).alike.any()]):
        return None
    texts, counts = spellings.tidied(encoded.dictionary), np.bincount(codes, minlength=distinct)
    filled, best = np.asarray(texts.is_valid()), None
    for kind in kinds:
        reading = spellings.read(kind, texts)
        share = max(reading.alike.sum() / filled.sum(), counts[reading.alike].sum() / counts[filled].sum())
        if best is None or share > best.share:
            strays = encoded.dictionary.filter(filled & np.asarray(reading.values.is_null()))
            stray = strays[0].as_py() if len(strays) else None
            best = Meaning(
                kind,
                pa.chunked_array([reading.values.take(encoded.indices)]),
                reading.style,
                reading.doubt,
                stray,
                share,
            )
    return best
