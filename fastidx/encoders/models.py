"""Embeds texts with a model: of sentence-transformers or Model2Vec, by its name or folder, or any callable."""

import functools
import json
import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.compute as pc

from fastidx.encoders.base import TextEncoder
from fastidx.errors import FastidxError, InputError, import_extra
from fastidx.sources.records import as_array
from fastidx.vectors.texts import TextRows

Embed = Callable[[list[str]], Any]
_one_at_a_time = threading.Lock()  # a model has its own threads, and its tokenizer cannot be shared by two


class Model(TextEncoder):
    """The encoder that gives a model's embeddings. The model is loaded when it is first needed."""

    metric, form, is_costly = "cosine", "dense", True

    def __init__(self, model: Any, shape: tuple[int, ...] = ()) -> None:
        if isinstance(model, (str, os.PathLike)):
            folder = Path(model).expanduser()
            if not isinstance(model, str) and not folder.is_dir():
                raise InputError(f"the model {model} is not a folder: give one, or a Hugging Face name as a string")
            model = str(folder.absolute()) if model and folder.is_dir() else model
        elif not (model is None or callable(model) or hasattr(model, "encode")) or isinstance(model, bytes):
            raise InputError(f"model must be a Hugging Face name, a folder or a callable, not {model!r:.80}")
        self._model, self.shape = model, shape

    @property
    def record(self) -> dict[str, Any]:
        return {"name": "model", "model": self._model if isinstance(self._model, str) else None}

    def encode(self, texts: TextRows, queries: bool) -> np.ndarray:
        if self._model is None:
            raise InputError(
                "the texts of this index were embedded by a callable, which an index does not store: "
                "give it again, as in fastidx.open(path, model=embed)"
            )
        distinct = pc.dictionary_encode(texts.strings)
        with _one_at_a_time:
            model = _loaded(self._model) if isinstance(self._model, str) else self._model
            rows = self._checked(_method_of(model, queries)(distinct.dictionary.to_pylist()), len(distinct.dictionary))
        return rows[np.asarray(distinct.indices)]

    def _checked(self, found: Any, count: int) -> np.ndarray:
        try:
            rows = as_array(found).astype(np.float32)
        except (TypeError, ValueError):
            raise InputError(f"the model gave a {type(found).__name__}: it must give an array of numbers") from None
        if rows.ndim != 2 or len(rows) != count or not rows.size:
            raise InputError(f"the model gave the shape {rows.shape} for {count} texts: it must give a row for each")
        if self.shape not in ((), rows.shape[1:]):
            raise InputError(
                f"the model gave dimension {rows.shape[1]}, and the rows before have {self.shape[0]}: use their model"
            )
        self.shape = rows.shape[1:]
        return rows


def _method_of(model: Any, queries: bool) -> Embed:
    """Some models put a prompt before a query, and another before a document."""
    if not hasattr(model, "encode"):
        return model
    if hasattr(model, "encode_query") and hasattr(model, "prompts"):
        return functools.partial(model.encode_query if queries else model.encode_document, show_progress_bar=False)
    return model.encode


@functools.lru_cache(maxsize=2)
def _loaded(name: str) -> Any:
    """Neither library is allowed to run code that comes with the model."""
    try:
        if _is_static(name):
            return import_extra("model2vec", "model2vec", f"the model {name}").StaticModel.from_pretrained(name)
        library = import_extra("sentence_transformers", "sentence-transformers", f"the model {name}")
        return library.SentenceTransformer(name, trust_remote_code=False)
    except FastidxError:
        raise
    except Exception as error:
        reason = " ".join(str(error).split())[:200]
        raise InputError(f"the model {name} cannot be loaded ({reason}): check its name, or give its folder") from error


def _is_static(name: str) -> bool:
    config = Path(name, "config.json")
    if os.path.isabs(name) and not os.path.isdir(name):
        raise InputError(f"the model's folder {name} is not there: put it back, or give its place as model= to open")
    if not os.path.isabs(name):
        hub = import_extra("huggingface_hub", "sentence-transformers", f"the model {name}")
        try:
            config = Path(hub.hf_hub_download(name, "config.json"))
        except (OSError, ValueError, hub.errors.EntryNotFoundError):  # sentence-transformers knows short names too
            return False
    settings = json.loads(config.read_bytes()) if config.is_file() else {}
    return settings.get("model_type") == "model2vec" or (bool(settings) and "model_type" not in settings)
