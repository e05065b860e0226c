"""Makes the benchmark workloads from Debian and PyPI packages and one Hugging Face model. Needs apt and `bench`.

python -m tools.workloads OUT_DIR [fashion sift text patches sentences words layers]

OUT_DIR/NAME gets base.npy and queries.npy (float32), truth.npy (each query's 100 nearest rows) and metric.txt.

fashion    60,000 × 784: Fashion-MNIST (Zalando SE, MIT licence)
sift       1,000,000 × 128: SIFT descriptors of photographs from MATE, KDE Plasma and the OpenCV documentation
text       about 360,000 × 256: WordLlama embeddings of GCIDE paragraphs and WordNet (Princeton University) glosses
patches    50,000 × 64 × 64 × 3: textured patches of the same photographs
sentences  about 115,000 × 384: all-MiniLM-L6-v2 (Reimers and others, Apache-2.0) embeddings of WordNet's definitions
words      the rows of `sentences`, with queries unlike them: the bare words that the definitions explain
layers     about 115,000 × 2,304: the same definitions, with the outputs of all six layers of the model side by side

Each package's authors and licence are in its usr/share/doc folder under OUT_DIR/packages.
"""

from __future__ import annotations

import argparse
import gzip
import importlib.metadata
import re
import subprocess
from collections.abc import Callable, Collection, Iterator
from pathlib import Path

import numpy as np

from tools.bench.harness.truth import nearest
from tools.sentence_encoder import layer_means

QUERIES = 2000
NEIGHBOURS = 100
PHOTO_PACKAGES = ("mate-backgrounds", "plasma-workspace-wallpapers", "opencv-doc")
RESIZED_COPY = re.compile(r"screenshot|Elephants(_3840x2160)?\.|720x|1080x|1622x|_dark")
DICTIONARY_MARKUP = re.compile(r"\[[^\]]*\]|\\[^\\]*\\")
SQUEEZES = (0.65, 1), (1, 0.65)
PATCH_SIDE, PATCH_STRIDE, LEAST_TEXTURE = 64, 40, 8

Split = tuple[np.ndarray, np.ndarray]  # base, queries


def unpacked(package: str, cache: Path) -> Path:
    """The files of a Debian package, which is not installed."""
    folder = cache / package
    if not folder.exists():
        cache.mkdir(parents=True, exist_ok=True)
        if subprocess.run(["apt-get", "download", package], cwd=cache).returncode:
            raise SystemExit(f"cannot download {package}: run `apt-get update` and try again")
        unfinished = cache / f"{package}.partial"
        subprocess.run(["dpkg-deb", "--extract", max(cache.glob(f"{package}_*.deb")), unfinished], check=True)
        unfinished.rename(folder)
    return folder


def fashion_file(name: str, cache: Path) -> np.ndarray:
    """An IDX file of bytes: its fourth byte counts the lengths that follow."""
    folder = unpacked("dataset-fashion-mnist", cache) / "usr/share/datasets/fashion-mnist"
    content = gzip.decompress((folder / f"{name}-ubyte.gz").read_bytes())
    count = int.from_bytes(content[4:8], "big")
    return np.frombuffer(content, np.uint8, offset=4 + 4 * content[3]).reshape(count, -1)


def photographs(cache: Path) -> Iterator[np.ndarray]:
    import cv2

    for package in PHOTO_PACKAGES:
        root = unpacked(package, cache)
        for file in sorted(root.rglob("*.jpg")):
            if file.is_symlink() or RESIZED_COPY.search(str(file.relative_to(root))):
                continue
            if (pixels := cv2.imread(str(file))) is not None and min(pixels.shape[:2]) >= 128:
                yield pixels


def held_out(rows: np.ndarray, most: int) -> Split:
    order = np.random.default_rng(0).permutation(len(rows))
    return rows[order[QUERIES:][:most]], rows[order[:QUERIES]]


def fashion(cache: Path) -> Split:
    return fashion_file("train-images-idx3", cache), fashion_file("t10k-images-idx3", cache)[:QUERIES]


def descriptors(cache: Path, across: float = 1, down: float = 1) -> np.ndarray:
    """The distinct ones of all the photographs, squeezed by these factors."""
    import cv2

    detector, parts = cv2.SIFT_create(nfeatures=150_000, contrastThreshold=0.01), []
    for pixels in photographs(cache):
        _, found = detector.detectAndCompute(
            cv2.resize(pixels, None, fx=across, fy=down, interpolation=cv2.INTER_AREA), None
        )
        if found is not None:
            parts.append(found.astype(np.uint8))
    return np.unique(np.vstack(parts), axis=0)


def sift(cache: Path) -> Split:
    return held_out(descriptors(cache), 1_000_000)


def squeezed_sift(cache: Path) -> np.ndarray:
    """More descriptors like those of `sift`: the photographs as if seen from the side, and from above."""
    kept = cache / "squeezed-sift.npy"
    if not kept.exists():
        np.save(
            unfinished := cache / "squeezed-sift.partial.npy", np.vstack([descriptors(cache, *how) for how in SQUEEZES])
        )
        unfinished.rename(kept)
    return np.load(kept)


def definitions(cache: Path) -> Iterator[str]:
    gcide = unpacked("dict-gcide", cache) / "usr/share/dictd/gcide.dict.dz"
    for paragraph in gzip.decompress(gcide.read_bytes()).decode("latin-1").split("\n\n"):
        yield " ".join(DICTIONARY_MARKUP.sub(" ", paragraph).split())
    for file in (unpacked("wordnet-base", cache) / "usr/share/wordnet").glob("data.*"):
        for line in file.read_text(encoding="utf-8").splitlines():
            yield line.partition("|")[2].strip()


def text(cache: Path) -> Split:
    """A WordLlama embedding is the mean of its tokens' vectors. The model ships inside the package."""
    from safetensors.numpy import load_file
    from tokenizers import Tokenizer

    shipped = importlib.metadata.distribution("wordllama").locate_file
    tokenizer = Tokenizer.from_file(str(shipped("wordllama/tokenizers/l2_supercat_tokenizer_config.json")))
    weights = load_file(str(shipped("wordllama/weights/l2_supercat_256.safetensors")))
    token_vectors = next(iter(weights.values())).astype(np.float32)
    passages = sorted({passage[:600] for passage in definitions(cache) if len(passage) >= 20})
    encodings = tokenizer.encode_batch(passages, add_special_tokens=False)
    return held_out(np.array([token_vectors[encoding.ids].mean(axis=0) for encoding in encodings]), 1_000_000)


def patches(cache: Path) -> Split:
    distinct: dict[bytes, np.ndarray] = {}
    for pixels in photographs(cache):
        tops, lefts = (range(0, length - PATCH_SIDE + 1, PATCH_STRIDE) for length in pixels.shape[:2])
        for top in tops:
            for left in lefts:
                patch = pixels[top : top + PATCH_SIDE, left : left + PATCH_SIDE]
                if patch.std(axis=(0, 1)).mean() > LEAST_TEXTURE:
                    distinct.setdefault(patch.tobytes(), patch)
    return held_out(np.array(list(distinct.values())), 50_000)


def glossary(cache: Path) -> dict[str, str]:
    """Each distinct WordNet definition, less its examples, and one word that it defines. In alphabetical order."""
    defined = {}
    for file in sorted((unpacked("wordnet-base", cache) / "usr/share/wordnet").glob("data.*")):
        for line in file.read_text(encoding="utf-8").splitlines():
            synset, bar, gloss = line.partition("|")
            if bar:
                defined[gloss.partition('; "')[0].strip()] = synset.split()[4].replace("_", " ")
    return {definition: defined[definition] for definition in sorted(defined)}


def encoded_glossary(cache: Path) -> np.ndarray:
    """(definitions, 6, 384). Encoding takes a quarter of an hour, so it is kept for the three workloads that use it."""
    kept = cache / "glossary-layers.npy"
    if not kept.exists():
        unfinished = cache / "glossary-layers.partial.npy"
        np.save(unfinished, layer_means(list(glossary(cache))))
        unfinished.rename(kept)
    return np.load(kept, mmap_mode="r")


def unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=-1, keepdims=True)


def sentences(cache: Path) -> Split:
    return held_out(unit(encoded_glossary(cache)[:, -1]), 1_000_000)


def words(cache: Path) -> Split:
    asked = np.random.default_rng(0).choice(sorted(set(glossary(cache).values())), QUERIES, replace=False)
    return sentences(cache)[0], unit(layer_means(asked.tolist())[:, -1])


def layers(cache: Path) -> Split:
    encoded = encoded_glossary(cache)
    return held_out(encoded.reshape(len(encoded), -1), 1_000_000)


WORKLOADS = {
    "fashion": (fashion, "l2"),
    "sift": (sift, "l2"),
    "text": (text, "cosine"),
    "patches": (patches, "l2"),
    "sentences": (sentences, "cosine"),
    "words": (words, "cosine"),
    "layers": (layers, "cosine"),
}


def write(folder: Path, base: np.ndarray, queries: np.ndarray, metric: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name, rows in ("base", base), ("queries", queries):
        np.save(folder / f"{name}.npy", rows.astype(np.float32))
    np.save(folder / "truth.npy", nearest(base, queries, metric, NEIGHBOURS))
    (folder / "metric.txt").write_text(metric)  # last, since it marks the workload as finished


def ensure(out: Path, name: str) -> None:
    make, metric = WORKLOADS[name]
    if not (out / name / "metric.txt").exists():
        write(out / name, *make(out.resolve() / "packages"), metric)


def make_named(description: str | None, known: Collection[str], make: Callable[[Path, str], None]) -> None:
    """Make the workloads that the command line names, or all of them."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("out", type=Path)
    parser.add_argument("names", nargs="*", default=list(known))
    options = parser.parse_args()
    if unknown := set(options.names) - set(known):
        parser.error(f"no workload is called {min(unknown)}: choose from {', '.join(known)}")
    for name in options.names:
        make(options.out, name)
        print(options.out / name, flush=True)


def main() -> None:
    make_named(__doc__, WORKLOADS, ensure)


if __name__ == "__main__":
    main()
