"""Parses a filter such as `lang = 'de' and year >= 2020`. The text is never run as code."""

import contextlib
import operator
import re
from typing import NoReturn

import pyarrow as pa
import pyarrow.compute as pc

from fastidx.errors import InputError

_TOKEN = re.compile(r"""\s*('(?:[^']|'')*'|"(?:[^"]|"")*"|<=|>=|==|!=|<>|[<>=(),]|[^\s<>=!(),'"]+)""")
_RELATIONS = {
    "=": operator.eq,
    "==": operator.eq,
    "!=": operator.ne,
    "<>": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_MOST_TERMS = 200


def parse_comparisons(text: str, schema: pa.Schema) -> pc.Expression:
    """Comparisons, `in (...)` and `is [not] null`, joined by `and`, `or`, `not` and brackets."""
    parser = _Parser(text, schema)
    expression = parser.any_of()
    if parser.tokens:
        parser.fail(f"{parser.tokens[-1]!r} is unexpected")
    return expression


class _Parser:
    """A recursive descent through the tokens of one filter."""

    def __init__(self, text: str, schema: pa.Schema) -> None:
        self.text, self.schema, self.terms = text, schema, 0
        self.tokens = _TOKEN.findall(text)[::-1]
        if _TOKEN.sub("", text).strip():
            self.fail("a quote is not closed, or a sign is stray")

    def fail(self, reason: str) -> NoReturn:
        raise InputError(
            f"where {self.text[:200]!r}: {reason}; write comparisons such as \"lang = 'de' and year >= 2020\""
        )

    def any_of(self) -> pc.Expression:
        expression = self._all_of()
        while self._takes("or"):
            expression |= self._all_of()
        return expression

    def _all_of(self) -> pc.Expression:
        expression = self._term()
        while self._takes("and"):
            expression &= self._term()
        return expression

    def _term(self) -> pc.Expression:
        self.terms += 1
        if self.terms > _MOST_TERMS:
            self.fail(f"it has more than {_MOST_TERMS} terms (use 'in' for a list)")
        if self._takes("not"):
            return ~self._term()
        if self._takes("("):
            expression = self.any_of()
            self._expect(")")
            return expression
        return self._comparison()

    def _comparison(self) -> pc.Expression:
        name = self._word()
        if name not in self.schema.names:
            self.fail(f"there is no column {name!r}, only {', '.join(self.schema.names)}")
        field, kind = pc.field(name), self.schema.field(name).type
        if self._takes("is"):
            negated = self._takes("not")
            self._expect("null")
            return field.is_valid() if negated else field.is_null()
        negated = self._takes("not")
        if self._takes("in"):
            self._expect("(")
            values = [self._value(name, kind)]
            while self._takes(","):
                values.append(self._value(name, kind))
            self._expect(")")
            # Null for a null, as a comparison is, so that `not` does not let nulls pass.
            listed = pc.if_else(
                field.is_valid(),
                field.isin(
                    pa.array(
                        [value.as_py() for value in values],
                        kind if all(value.type == kind for value in values) else pa.float64(),
                    )
                ),
                None,
            )
            return ~listed if negated else listed
        if negated or not self.tokens or self.tokens[-1] not in _RELATIONS:
            self.fail(f"a comparison is missing after {name!r}")
        return _RELATIONS[self.tokens.pop()](field, self._value(name, kind))

    def _value(self, name: str, kind: pa.DataType) -> pa.Scalar:
        """The column decides the type, so that 007 stays text against text."""
        word = self._word()
        for target in (kind, pa.int64(), pa.float64()) if pa.types.is_integer(kind) else (kind,):
            try:
                return pa.scalar(word).cast(target)
            except (pa.ArrowException, UnicodeError):
                continue
        if pa.types.is_timestamp(kind) and kind.tz:  # a time that names no zone is in the column's
            with contextlib.suppress(pa.ArrowException, UnicodeError):
                local = pa.scalar(word).cast(pa.timestamp(kind.unit))
                if kind.tz[0] in "+-":  # PyArrow 19 knows only named zones
                    return pa.scalar(local.cast(pa.string()).as_py() + kind.tz).cast(kind)
                return pc.assume_timezone(local, kind.tz)
        self.fail(f"{word!r} is not a value of column {name!r}, which is {kind}")

    def _word(self) -> str:
        if not self.tokens or self.tokens[-1] in (*_RELATIONS, "(", ")", ","):
            self.fail("a name or value is missing")
        word = self.tokens.pop()
        return word[1:-1].replace(2 * word[0], word[0]) if word[0] in "'\"" else word

    def _takes(self, token: str) -> bool:
        found = bool(self.tokens) and self.tokens[-1].lower() == token
        if found:
            self.tokens.pop()
        return found

    def _expect(self, token: str) -> None:
        if not self._takes(token):
            self.fail(f"{token!r} is missing")
