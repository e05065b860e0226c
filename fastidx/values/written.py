"""The type of a column that is written as text, and its values in that type."""

import pyarrow as pa
import pyarrow.compute as pc

NUMBER = r"[-+]?(?:(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|(?i:nan|inf|infinity))"
MISSING_MARKS = "", "na", "n/a", "#n/a", "<na>", "null", "none", "nil", "\\n", "?", "-", "."  # in lower case
# Outside a vector, NaN and the errors of spreadsheets are missing values too.
NULL_MARKS = *MISSING_MARKS, "nan", "#div/0!", "#value!", "#num!", "#ref!"

_INTEGER = r"0|-?[1-9][0-9]*"
_CODE = r"(?:\+|-?0[0-9]).*|.*[eE]\+?0*(?:309|3[1-9][0-9]|[4-9][0-9]{2}|[1-9][0-9]{3,})"  # such as 007, +49 or 12e999
_AS_PRINTED = r"-?(?:[0-9]+(?:\.0|\.[0-9]*[1-9])?|[1-9](?:\.0|\.[0-9]*[1-9])?(?:e[-+]|E-)[0-9]+|(?i:inf|infinity))"
_PAST_FLOAT = r"[-0.]*[1-9](?:\.?[0-9]){17}.*"  # no float needs more than 17 digits


def matches(texts: pa.Array, pattern: str) -> pa.Array:
    return pc.match_substring_regex(texts, f"^(?:{pattern})$")


def all_match(texts: pa.Array, pattern: str) -> bool:
    """Nulls aside."""
    return not matches(texts, pattern).false_count


def is_missing(texts: pa.Array) -> pa.Array:
    """Whether each is null, or a mark such as `NA` that stands for a missing number."""
    short = pc.if_else(pc.less_equal(pc.binary_length(texts), max(map(len, NULL_MARKS))), texts, "text").fill_null("")
    return pc.is_in(pc.ascii_lower(short), pa.array(NULL_MARKS, short.type))


def missing_as_null(texts: pa.Array) -> pa.Array:
    missing = is_missing(texts)
    return pc.if_else(missing, None, texts) if missing.true_count else texts


def narrowest_type(texts: pa.Array) -> pa.DataType:
    """The type that loses nothing: `007` and integers past int64 stay text."""
    texts = texts.drop_null()
    if not len(texts):
        return pa.null()
    integers = matches(texts, _INTEGER)
    try:
        texts.filter(integers).cast(pa.int64())
    except pa.ArrowInvalid:
        return pa.large_string()
    if not integers.false_count:
        return pa.int64()
    if all_match(texts, NUMBER) and not matches(texts, _CODE).true_count:
        return pa.float64()
    return pa.bool_() if all_match(texts, "(?i:true|false)") else pa.large_string()


def verbatim_type(texts: pa.Array) -> pa.DataType:
    """The narrowest type that keeps the spelling too: `1.10` and `12e3` are not how a float is printed."""
    kind = narrowest_type(texts)
    if kind == pa.float64() and (not all_match(texts, _AS_PRINTED) or matches(texts, _PAST_FLOAT).true_count):
        return pa.large_string()
    if kind == pa.bool_() and not any(all_match(texts, both) for both in ("true|false", "True|False", "TRUE|FALSE")):
        return pa.large_string()
    return kind


def has_long_integers(texts: pa.Array) -> bool:
    """Such as a float64 may not hold."""
    return bool(matches(texts, "-?[0-9]{16,}").true_count)


def wider_type(one: pa.DataType, other: pa.DataType) -> pa.DataType:
    """Of two results of `narrowest_type`."""
    if pa.types.is_null(one) or pa.types.is_null(other) or one == other:
        return other if pa.types.is_null(one) else one
    return pa.float64() if {one, other} == {pa.int64(), pa.float64()} else pa.large_string()


def typed(texts: pa.Array, kind: pa.DataType) -> pa.Array:
    return pa.nulls(len(texts)) if pa.types.is_null(kind) else texts.cast(kind)
