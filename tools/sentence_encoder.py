"""Encodes texts with all-MiniLM-L6-v2 (Reimers and others, Apache-2.0), in the ONNX form of Xenova/all-MiniLM-L6-v2."""

from __future__ import annotations

import numpy as np

MODEL = "Xenova/all-MiniLM-L6-v2"
LAYERS, WIDTH = 6, 384
MOST_TOKENS = 32
TOKENS_PER_BATCH = 1024


def layer_means(texts: list[str]) -> np.ndarray:
    """(texts, 6, 384): each layer's output, averaged over the tokens. The last layer's is the usual embedding."""
    import onnx
    import onnxruntime
    from huggingface_hub import hf_hub_download
    from tokenizers import Tokenizer

    network = onnx.load(hf_hub_download(MODEL, "onnx/model.onnx"))
    inner = [f"/encoder/layer.{layer}/output/LayerNorm/Add_1_output_0" for layer in range(LAYERS - 1)]
    network.graph.output.extend(onnx.ValueInfoProto(name=name) for name in inner)
    session = onnxruntime.InferenceSession(network.SerializeToString())
    tokenizer = Tokenizer.from_file(hf_hub_download(MODEL, "tokenizer.json"))
    tokenizer.no_padding()
    tokenizer.enable_truncation(MOST_TOKENS)

    # Texts of one length share a batch, so nothing is padded and no mask is needed in the mean.
    by_length: dict[int, list[int]] = {}
    encodings = tokenizer.encode_batch(texts)
    for number, encoding in enumerate(encodings):
        by_length.setdefault(len(encoding.ids), []).append(number)
    means = np.empty((len(texts), LAYERS, WIDTH), np.float32)
    for length, numbers in by_length.items():
        step = TOKENS_PER_BATCH // length
        for start in range(0, len(numbers), step):
            batch = numbers[start : start + step]
            tokens = np.array([encodings[number].ids for number in batch], np.int64)
            feed = {"input_ids": tokens, "attention_mask": np.ones_like(tokens), "token_type_ids": 0 * tokens}
            outputs = session.run([*inner, "last_hidden_state"], feed)
            means[batch] = np.stack([output.mean(axis=1) for output in outputs], axis=1)
    return means
