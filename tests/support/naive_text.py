"""Words, shingles and weights of texts in plain Python, with the terms themselves and no hashes."""

import collections
import itertools
import math
import unicodedata

import numpy as np

UNSPACED = "CJK", "HIRAGANA", "KATAKANA", "THAI", "LAO", "KHMER", "MYANMAR", "COMBINING KATAKANA"


def words(text):
    spaced = (
        " "
        if unicodedata.category(c)[0] not in "LMN"
        else f" {c} "
        if unicodedata.name(c, "").startswith(UNSPACED)
        else c
        for c in unicodedata.normalize("NFKC", text).casefold()
    )
    return "".join(spaced).split()


def shingles(text, width=5):
    own = words(text)
    return {tuple(own[at : at + width]) for at in range(max(1, len(own) - width + 1))} if own else {text}


def jaccard(one, other):
    return len(one ^ other) / len(one | other)


def close_pairs(sets, radius):
    pairs = itertools.combinations(enumerate(sets), 2)
    return {(i, j): jaccard(a, b) for (i, a), (j, b) in pairs if not a.isdisjoint(b) and jaccard(a, b) <= radius}


def triples(text):
    bare = (
        "".join(c for c in unicodedata.normalize("NFD", word) if not 0x300 <= ord(c) < 0x370) for word in words(text)
    )
    padded = [f" {unicodedata.normalize('NFC', word)} " for word in bare if word]
    return collections.Counter(word[at : at + 3] for word in padded for at in range(len(word) - 2))


def letter_distances(queries, texts, fitted=None):
    """(queries, texts) cosine distances, with the frequencies of the `fitted` texts."""
    fitted = texts if fitted is None else fitted
    holders = collections.Counter(term for text in fitted for term in triples(text))

    def unit(text):
        row = {t: n * (1 + math.log((1 + len(fitted)) / (1 + holders[t]))) for t, n in triples(text).items()}
        return {term: value / math.hypot(*row.values()) for term, value in row.items()}

    rows = list(map(unit, texts))
    return np.array(
        [[1 - sum(v * row.get(t, 0) for t, v in query.items()) for row in rows] for query in map(unit, queries)]
    )


def bm25_distances(queries, texts, fitted=None):
    """(queries, texts) negated scores."""
    fitted = [words(text) for text in (texts if fitted is None else fitted)]
    holders, mean = collections.Counter(t for own in fitted for t in set(own)), np.mean([len(own) for own in fitted])

    def score(query, counts):
        half = 1.2 * (0.25 + 0.75 * counts.total() / mean)
        rarities = (math.log(1 + (len(fitted) - holders[t] + 0.5) / (holders[t] + 0.5)) for t in query)
        return sum(rarity * counts[t] / (counts[t] + half) for t, rarity in zip(query, rarities, strict=True))

    rows = [collections.Counter(words(text)) for text in texts]
    return -np.array([[score(query, row) for row in rows] for query in map(words, queries)])


def documents(random, count, length=60, vocabulary=3000):
    """Random words by Zipf's law."""
    chances = 1 / np.arange(1, vocabulary + 1)
    drawn = (
        random.choice(vocabulary, random.integers(length // 2, 2 * length), p=chances / chances.sum())
        for _ in range(count)
    )
    return [" ".join(f"w{number}" for number in own) for own in drawn]


def edited(random, text, edits):
    own = text.split()
    for place in random.integers(len(own), size=edits):
        own[place] = f"x{random.integers(1 << 30)}"
    return " ".join(own)
