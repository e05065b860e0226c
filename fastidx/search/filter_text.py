"""Parses a filter such as `lang = 'de' and year >= 2020`, and works it out. The text is never run as code."""

import re
from typing import NoReturn

import pyarrow as pa
import pyarrow.compute as pc

from fastidx.errors import InputError
from fastidx.search.filter_terms import Terms, Word

_TOKEN = re.compile(r"""\s*('(?:[^']|'')*'|"(?:[^"]|"")*"|<=|>=|==|!=|<>|[<>=(),]|[^\s<>=!(),'"]+)""")
RELATIONS = {
    "=": "equal",
    "==": "equal",
    "!=": "not_equal",
    "<>": "not_equal",
    "<": "less",
    "<=": "less_equal",
    ">": "greater",
    ">=": "greater_equal",
}
_MOST_TERMS = 200


def evaluated(text: str, terms: Terms) -> pa.ChunkedArray:
    """For each stored row true, false or null. The terms are joined by `and`, `or`, `not` and brackets."""
    try:
        parser = _Parser(text, terms)
        passes = parser.any_of()
        if parser.tokens:
            _fail(f"{parser.tokens[-1]!r} is unexpected, and a value with spaces or commas needs quotes")
    except InputError as error:
        raise InputError(f"where {text[:200]!r}: {error}") from None
    except pa.ArrowException as error:
        raise InputError(f"where {text[:200]!r} cannot be used: {str(error).splitlines()[0]}") from error
    return passes


def _fail(reason: str) -> NoReturn:
    raise InputError(f"{reason}; write comparisons such as \"lang = 'de' and year >= 2020\"")


class _Parser:
    """A recursive descent through the tokens of one filter. Only its place makes a word a keyword."""

    def __init__(self, text: str, terms: Terms) -> None:
        self._terms, self._count = terms, 0
        self.tokens = _TOKEN.findall(text)[::-1]
        if _TOKEN.sub("", text).strip():
            _fail("a quote is not closed, or a sign is stray")

    def any_of(self) -> pa.ChunkedArray:
        passes = self._all_of()
        while self._takes("or"):
            passes = pc.or_kleene(passes, self._all_of())
        return passes

    def _all_of(self) -> pa.ChunkedArray:
        passes = self._term()
        while self._takes("and"):
            passes = pc.and_kleene(passes, self._term())
        return passes

    def _term(self) -> pa.ChunkedArray:
        self._count += 1
        if self._count > _MOST_TERMS:
            _fail(f"it has more than {_MOST_TERMS} terms (use 'in' for a list)")
        if self._takes("not"):
            return pc.invert(self._term())
        if self._takes("("):
            passes = self.any_of()
            self._expect(")")
            return passes
        first = self._word()
        if self.tokens and self.tokens[-1] in RELATIONS:
            return self._terms.compared(self._terms.column(first.text), RELATIONS[self.tokens.pop()], self._word())
        asks_for_null, negated = self._takes("is"), self._takes("not")
        if asks_for_null:
            self._expect("null")
        passes = self._terms.column(first.text).values.is_null() if asks_for_null else self._worded(first)
        return pc.invert(passes) if negated else passes

    def _worded(self, first: Word) -> pa.ChunkedArray:
        """The terms with `in`, `like` and `between`."""
        terms = self._terms
        if (is_in := self._takes("in")) and not self._takes("("):
            return terms.held(first, self._word())
        column = terms.column(first.text)
        if is_in:
            words = [self._word()]
            while self._takes(","):
                words.append(self._word())
            self._expect(")")
            return terms.among(column, words)
        if self._takes("like"):
            return terms.like(column, self._word().text)
        if self._takes("between"):
            above = terms.compared(column, "greater_equal", self._word())
            self._expect("and")
            return pc.and_kleene(above, terms.compared(column, "less_equal", self._word()))
        _fail(f"a comparison is missing after {first.text!r}")

    def _word(self) -> Word:
        if not self.tokens or self.tokens[-1] in (*RELATIONS, "(", ")", ","):
            _fail("a name or value is missing")
        word = self.tokens.pop()
        return Word(word[1:-1].replace(2 * word[0], word[0]), False) if word[0] in "'\"" else Word(word, True)

    def _takes(self, token: str) -> bool:
        found = bool(self.tokens) and self.tokens[-1].lower() == token
        if found:
            self.tokens.pop()
        return found

    def _expect(self, token: str) -> None:
        if not self._takes(token):
            _fail(f"{token!r} is missing")
