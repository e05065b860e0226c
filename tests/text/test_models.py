"""Texts that a model embeds: a callable that counts its calls, and a real model from the hub."""

import collections
import zlib

import numpy as np
import pyarrow.parquet as pq
import pytest

import fastidx
from fastidx import Texts

TEXTS = [f"text {number}" for number in range(5000)]
NAME = "sentence-transformers/all-MiniLM-L6-v2"
SENTENCES = ["A glass of red wine", "The train leaves at noon", "My dog barks at cats"]
QUESTIONS = ["puppy", "merlot and other wines", "railway timetable"]


class Embedder:
    def __init__(self, fails_after=np.inf):
        self.seen, self._fails_after = collections.Counter(), fails_after

    def __call__(self, texts):
        if self.seen.total() >= self._fails_after:
            raise ConnectionError("the service is down")
        self.seen.update(texts)
        return [np.cos(zlib.crc32(text.encode()) % 100_003 * np.arange(1, 17) ** 1.5) for text in texts]


def test_a_callable_sees_each_text_once_and_is_given_to_open_again(tmp_path):
    index = fastidx.build(Texts(iter(TEXTS)), tmp_path / "index", model=(embed := Embedder()))
    assert embed.seen == collections.Counter(TEXTS) and index.info()["metric"] == "cosine"
    assert index.info()["segments"] == 1
    with pytest.raises(fastidx.InputError, match=r"open\(path, model="):
        fastidx.open(index.path).search(Texts("text 1"))
    assert fastidx.open(index.path).search(np.array(embed(["text 7"])), 1).distances[0, 0] < 1e-6
    index = fastidx.open(index.path, model=(embed := Embedder()))
    assert (
        pq.read_table(index.search(Texts(TEXTS), 1, out=tmp_path / "hits.parquet"))["distance"].to_numpy().mean() < 0.01
    )
    index.add(Texts(["new", "new"]))
    assert embed.seen == collections.Counter([*TEXTS, "new"])


def test_a_resumed_build_embeds_nothing_again(tmp_path):
    with pytest.raises(ConnectionError):
        fastidx.build(Texts(TEXTS), tmp_path / "index", model=(first := Embedder(fails_after=3000)))
    index = fastidx.build(Texts(TEXTS), tmp_path / "index", model=(second := Embedder()), resume=True)
    assert first.seen + second.seen == collections.Counter(TEXTS) and len(index) == len(TEXTS)
    np.testing.assert_allclose(index.get(range(5000))["vector"].to_pylist(), Embedder()(TEXTS), atol=1e-6)


def test_a_bad_text_is_found_before_anything_is_embedded(tmp_path):
    with pytest.raises(fastidx.InputError, match="row 5000: the text is null"):
        fastidx.build(Texts([*TEXTS, None]), tmp_path / "index", model=(embed := Embedder()))
    assert not embed.seen


def test_deduplication_embeds_each_text_once(tmp_path):
    def run(texts, **options):
        counts = fastidx.deduplicate(
            Texts(texts), tmp_path / "a.parquet", model=(embed := Embedder()), radius=1e-6, **options
        )
        assert set(embed.seen.values()) == {1}
        return counts["kept"]

    assert run(TEXTS[:50] * 2) == 50
    assert run(TEXTS[:50], seen=tmp_path / "seen", against=Texts("other")) == 50
    assert run(TEXTS[30:90], seen=tmp_path / "seen") == 40
    assert pq.read_table(tmp_path / "a.parquet").to_pydict() == {"text": TEXTS[50:90]}


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda texts: np.ones(3), "a row for each"),
        (lambda texts: {"a": 1}, "array of numbers"),
        (5, "model must be"),
        (lambda texts: [[np.nan]], "NaN"),
    ],
)
def test_a_model_that_gives_no_rows_is_refused(model, message, tmp_path):
    with pytest.raises(fastidx.InputError, match=message):
        fastidx.build(Texts("a"), tmp_path / "index", model=model)


@pytest.mark.slow
def test_a_model2vec_folder(tmp_path):
    """Its table is that of a real model's tokens."""
    import huggingface_hub
    import model2vec
    import safetensors
    import tokenizers

    with safetensors.safe_open(huggingface_hub.hf_hub_download(NAME, "model.safetensors"), "numpy") as weights:
        table = weights.get_tensor("embeddings.word_embeddings.weight")
    tokenizer = tokenizers.Tokenizer.from_file(huggingface_hub.hf_hub_download(NAME, "tokenizer.json"))
    tokenizer.no_padding()
    model2vec.StaticModel(table, tokenizer, {"model_type": "model2vec"}).save_pretrained(tmp_path / "model")
    fastidx.build(Texts(SENTENCES), tmp_path / "index", model=tmp_path / "model")
    assert fastidx.open(tmp_path / "index").search(Texts(QUESTIONS), 1).ids.ravel().tolist() == [2, 0, 1]
    moved = (tmp_path / "model").rename(tmp_path / "moved")
    assert fastidx.open(tmp_path / "index", model=moved).search(Texts(QUESTIONS), 1).ids.ravel().tolist() == [2, 0, 1]


@pytest.mark.slow
def test_a_sentence_transformer_by_its_name(tmp_path):
    library = pytest.importorskip("sentence_transformers", reason="it brings PyTorch: run `make test-models`")
    assert fastidx.build(Texts(SENTENCES), tmp_path / "index", model=NAME).info()["model"] == NAME
    index = fastidx.open(tmp_path / "index")
    assert index.search(Texts(QUESTIONS), 1).ids.ravel().tolist() == [2, 0, 1]
    np.testing.assert_allclose(
        index.get([0, 1, 2])["vector"].to_pylist(), library.SentenceTransformer(NAME).encode(SENTENCES), atol=1e-5
    )
