"""The two promises: programs written against a release keep working, and its indexes and pickles keep opening."""

import json
import pickle
import shutil

import numpy as np
import pytest
from released.record import HERE, answer, interface, kept_values

import fastidx
from fastidx.store.manifest import FORMAT_VERSION

RECORDED = sorted(HERE.glob("format-*/*.json"))


def test_no_public_name_or_parameter_is_gone_or_changed():
    assert set((HERE / "interface.txt").read_text().splitlines()) - set(interface()) == set()


def test_every_public_name_and_format_version_is_recorded():
    assert set(interface()) - set((HERE / "interface.txt").read_text().splitlines()) == set()
    assert {file.parent.name for file in RECORDED} == {f"format-{number + 1}" for number in range(FORMAT_VERSION)}


@pytest.mark.parametrize("file", RECORDED, ids=lambda file: f"{file.parent.name}-{file.stem}")
def test_a_released_index_gives_its_answers_and_can_be_changed(file, tmp_path):
    expected, queries = json.loads(file.read_text()), file.with_suffix(".queries.parquet")
    index = fastidx.open(shutil.copytree(file.with_suffix(""), tmp_path / "index"))
    index.verify()
    assert len(index) == expected["rows"]
    assert "kept" not in expected or kept_values(index) == expected["kept"]
    for search in expected["searches"]:
        hits = index.search(queries, 5, **search["options"])
        if not search["options"]:  # the effort is ours to choose, so a hit may give way to a nearer one
            assert (hits.distances <= search["distances"] + 1e-6 * np.abs(search["distances"])).all()
            continue
        assert hits.ids.tolist() == search["ids"]
        np.testing.assert_allclose(hits.distances, search["distances"], rtol=1e-6)

    ids, distances = (np.array(expected["searches"][0][name]) for name in ("ids", "distances"))
    index.add(index.get(ids[0]), id_column="id", replace=True)
    index.compact()
    hits = fastidx.open(index.path).search(queries, 5, exact=True)
    np.testing.assert_allclose(hits.distances, distances, rtol=1e-6)
    # A replaced row now comes last among those at its distance, and the fifth may tie with a sixth.
    beyond = index.search(queries, 6, exact=True).distances
    untied = (hits.distances[:, :, None] == beyond[:, None]).sum(axis=2) <= 1
    assert hits.ids[untied].tolist() == ids[untied].tolist() != []


def test_the_newest_fixtures_hold_a_calibration_and_every_kind_of_file():
    manifests = [json.loads(file.read_text()) for file in HERE.glob(f"format-{FORMAT_VERSION}/*/manifest.json")]
    large = [manifest for manifest in manifests if manifest["model"]["rows"] > 2048]
    assert large and all(manifest["calibration"] for manifest in large if manifest["model"]["sketch_width"])
    files = [owner["files"] for manifest in manifests for owner in (manifest, *manifest["segments"])]
    assert {role for own in files for role in own} >= {"means", "lookup", "deleted", "members", "postings", "graph"}
    assert {role for own in files for role in own} >= {"terms", "column:note"}
    assert any(manifest["tags"] for manifest in manifests) and not all(manifest["lists"] for manifest in manifests)
    assert {own["encoder"]["name"] for own in manifests if own["encoder"]} == {"shingles:2", "letters", "bm25"}
    assert any(file.get("pages") for own in files for file in own.values())


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("file", sorted(HERE.glob("pickles-*/*.pickle")), ids=lambda f: f"{f.parent.name}-{f.stem}")
def test_a_released_pickle_loads_and_gives_its_answer(file, monkeypatch):
    monkeypatch.chdir(file.parent)
    thing, rows, expected = pickle.loads(file.read_bytes())
    for copy in thing, pickle.loads(pickle.dumps(thing)):
        np.testing.assert_allclose(answer(copy, rows), expected, rtol=1e-5, atol=1e-6)
