"""The kernels that turn texts into terms, against plain Python."""

import collections
import functools
import itertools
import json
import unicodedata

import naive_text
import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fastidx.encoders.folding import folded
from fastidx.encoders.terms import Bm25, Frequencies, Letters, Shingles
from fastidx.sources import open_source
from fastidx.sources.options import TextColumn
from fastidx.vectors.texts import TextRows

# Bases, marks of several classes, letters that fold to several, jamo, kana with their voicing, and what parts words.
TRICKY = (
    "aAeEoOsSzZ09 _-\n\0éêệßẞİıΣςﬁ½Ⅷ①Ａ=≠\u0301\u0302\u0323\u0338\u0345\u0651\u064e"
    "بДё한\u1112\u1161\u11abかｶﾞ\u3099が東京กิक\u093c\u093f\u0bc6\u0bbe😀𝐀ﷺ㌀"
)
quick = settings(derandomize=True, deadline=None, max_examples=300, database=None)


def rows_of(texts):
    return TextRows(pa.array(["before", *texts], pa.large_string())[1:])


def words_of(texts):
    offsets, data = folded(rows_of(texts).utf8, drops_accents=False)
    return [bytes(data[a:b]).decode().replace("\0", " ").split() for a, b in itertools.pairwise(offsets)]


@quick
@given(st.lists(st.text(TRICKY, max_size=25) | st.text("ab C.", min_size=30, max_size=150), min_size=1, max_size=6))
def test_words_are_those_of_nfkc_and_case_folding(texts):
    texts.append("".join(reversed(texts)))
    assert words_of(texts) == list(map(naive_text.words, texts))


def test_every_form_of_every_composed_character_is_one_word():
    composed = [c for c in map(chr, range(0xA0, 0xD7A4)) if unicodedata.normalize("NFD", c) != c]
    assert words_of([unicodedata.normalize("NFD", c) for c in composed]) == words_of(composed)
    assert words_of(composed) == list(map(naive_text.words, composed))


def test_text_that_grows_much_and_endless_marks_fit():
    assert words_of(["ﷺ" * 3000]) == [naive_text.words("ﷺ" * 3000)]
    assert words_of(["e" + "\u0301" * 5000]) == [naive_text.words("e" + "\u0301" * 5000)]


@pytest.mark.parametrize("width", [1, 3, 5, 64])
def test_shingles_overlap_as_the_runs_of_words_do(width):
    random = np.random.default_rng(width)
    texts = naive_text.documents(random, 20, vocabulary=6) + naive_text.documents(random, 3, 3000, 300)
    texts += [
        "",
        "?",
        "??",
        "a",
        "A!",
        "a b",
        "b a",
        "x" * 16,
        "x" * 17,
        "x" * 32,
        "x" * 31 + "y",
        "a " * 200,
        "東京都",
    ]
    rows, sets = Shingles(width).encode(rows_of(texts), False), [naive_text.shingles(text, width) for text in texts]
    columns = np.split(rows.indices, rows.indptr[1:-1])
    assert all((np.diff(own) > 0).all() for own in columns)
    found, expected = ([naive_text.jaccard({*a}, {*b}) for a in own for b in own] for own in (columns, sets))
    assert found == expected


@pytest.mark.parametrize(("encoder", "terms"), [(Bm25, naive_text.words), (Letters, naive_text.triples)])
def test_counts_are_those_of_the_terms_and_come_back_from_the_weights(encoder, terms):
    random = np.random.default_rng(0)
    texts = naive_text.documents(random, 3000, 4) + naive_text.documents(random, 1, 100_000)
    texts += ["", "Ünïcödé ç", "a a a b b b " * 9000 + "c c", "서울 東京"]
    counts = encoder().encode(rows_of(texts), False)
    found = [sorted(own) for own in np.split(counts.values, counts.indptr[1:-1])]
    assert found == [sorted(collections.Counter(terms(text)).values()) for text in texts]
    fitted = encoder(Frequencies.of(counts[:3000]))
    assert fitted.counted(fitted.weighed(counts)).values.tolist() == counts.values.tolist()


values = st.recursive(
    st.text('a"\\{}[]:,', max_size=4) | st.integers(0, 9),
    lambda inner: st.dictionaries(st.sampled_from(["text", "b"]), inner),
    max_leaves=3,
)


@settings(quick, max_examples=100)
@given(
    st.lists(st.tuples(st.text(max_size=90), values, st.booleans()), min_size=1, max_size=5),
    st.booleans(),
    st.sampled_from(["\n", "\r\n", "\n \n"]),
)
def test_the_text_of_a_json_line_is_what_a_parser_reads(tmp_path_factory, rows, escapes, line_end):
    records = [
        {f"other{n}": other, "label": "text", "text": text} if is_last else {"text": text, f"other{n}": [other]}
        for n, (text, other, is_last) in enumerate(rows)
    ]
    path = tmp_path_factory.mktemp("json") / "a.jsonl"
    path.write_bytes(line_end.join(json.dumps(record, ensure_ascii=escapes) for record in records).encode())
    chunks = list(open_source(path, column=TextColumn("text")).chunks(1 << 20))
    assert [text for chunk in chunks for text in chunk.vectors.strings.to_pylist()] == [row[0] for row in rows]
    assert not any(chunk.faults for chunk in chunks)


def test_columns_are_those_that_the_format_states():
    def mix(x):
        return (y := x * 0x9E3779B97F4A7C15 % 2**64) ^ y >> 32

    def chained(start, numbers):
        return functools.reduce(lambda h, u: mix(h + int(u)), numbers, start) % 2**32

    def run(hashes):
        return functools.reduce(lambda v, h: (v := (v + h) * 0x9E3779B1 % 2**32) ^ v >> 15, hashes, 0) >> 1

    def columns(encoder, text):
        return encoder.encode(rows_of([text]), False).indices.tolist()

    words = [word.encode() for word in ("a", "sixteenletterslo", "größe".casefold())]
    hashes = [chained(0, np.frombuffer(word + bytes(16 - len(word) % 16), "<u8")) for word in words]
    assert columns(Shingles(2), "A sixteenletterslo Größe") == sorted([run(hashes[:2]), run(hashes[1:])])
    assert columns(Bm25(), "a") == [run(hashes[:1])]
    assert columns(Shingles(), "?!") == sorted([run([chained(1, b"?!")]), *(chained(n, b"?!") >> 1 for n in (2, 3))])
    assert columns(Shingles(), " A!") == sorted([run(hashes[:1]), *(chained(n, b"a\0") >> 1 for n in (2, 3))])
    assert columns(Letters(), "Я") == [mix(mix(ord("я") << 21)) % 2**32 >> 1]


def test_a_text_too_long_to_copy_has_the_counts_of_its_parts():
    part = " ".join(f"w{number % 700}" for number in range(1000)) + " "
    rows = Bm25().encode(TextRows(pa.array([part, part * 1100, part], pa.large_string())), queries=True)
    columns, counts = rows.indices.reshape(3, -1), rows.values.reshape(3, -1)
    assert (columns == columns[0]).all() and (counts == counts[0] * np.array([[1], [1100], [1]])).all()
