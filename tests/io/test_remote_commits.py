"""Writers to an object store are killed, raced and lied to, and no commit is lost or half made."""

import itertools
import os
import queue
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from lifecycle import ROOT, assert_exact, environment, points, python
from remote import failure, is_commit, leftovers, names_in, put
from werkzeug import Response

import fastidx
from fastidx.io.places import located
from fastidx.io.workspaces import remote_workspace

ROWS, QUERIES = points(120), points(8, seed=1)
JOBS = {
    "build": "fastidx.build(ROWS[:60], {!r}, resume=True)",
    "add": "fastidx.open({!r}).add(ROWS[60:])",
    "overwrite": "fastidx.build(ROWS, {!r}, overwrite=True)",
}


@pytest.fixture
def index(bucket):
    return fastidx.build(ROWS[:60], f"{bucket}/index")


def rows_in(url):
    try:
        index = fastidx.open(url)
    except fastidx.InputError:
        return None
    index.verify()
    assert_exact(index.search(QUERIES), ROWS[: len(index)], QUERIES)
    return len(index)


@pytest.mark.parametrize("job", JOBS)
def test_a_kill_at_any_step_leaves_the_old_or_the_new_version(store, bucket, tmp_path, monkeypatch, job):
    monkeypatch.setenv("FASTIDX_KEEP_REPLACED_HOURS", "0")
    command, pipes = [sys.executable, ROOT / "tests/support/killable_writer.py"], [subprocess.PIPE] * 2
    old, new = (None, 60) if job == "build" else (60, 120)
    outcomes, children = set(), queue.SimpleQueue()
    with subprocess.Popen(command, 1, None, *pipes, env=environment(TMPDIR=str(tmp_path)), text=True) as writer:
        for step in itertools.count():
            url, writes = f"{bucket}/{step}", itertools.count()
            if old:
                fastidx.build(ROWS[:60], url)

            def kill(request, answer, step=step, writes=writes):
                response = answer()
                if request.method not in ("GET", "HEAD") and next(writes) == step:
                    os.kill(children.get(), signal.SIGKILL)
                return response

            store.interfere = kill
            print(JOBS[job].format(url), file=writer.stdin)
            children.put(int(writer.stdout.readline()))
            status = int(writer.stdout.readline())
            store.reset()
            outcomes.add(found := rows_in(url))
            if not status:
                break
            assert status == -signal.SIGKILL and found in (old, new)
            time.sleep(0.05)  # for the requests that it had on their way
            fastidx.build(ROWS[:60], url, resume=True) if job == "build" else None
            fastidx.open(url).delete([])
            assert not leftovers(url) and rows_in(url) == (found or new)
    assert step > 6 and outcomes == {old, new} and found == new
    assert len(list(tmp_path.glob(".fastidx-*"))) == 1  # each writer removed that of the one before


def test_writers_that_race_all_get_their_rows_in(index):
    def add(first):
        return fastidx.open(index.path).add(ROWS[first : first + 15], ids=np.arange(first, first + 15))

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(add, range(60, 120, 15))) == [15] * 4
    assert rows_in(index.path) == 120


def beaten_by(store, rival, at=is_commit):
    """The rival commits just before the next request of that kind is answered."""

    def interfere(request, answer):
        if at(request):
            store.reset()
            rival()
        return answer()

    store.interfere = interfere


def test_the_loser_of_a_race_starts_again_from_the_winners_version(store, index):
    beaten_by(store, lambda: fastidx.open(index.path).add(ROWS[60:90]))
    assert index.add(ROWS[90:]) == 30
    assert rows_in(index.path) == len(index) == 120


@pytest.mark.parametrize(
    "loser",
    [lambda url: fastidx.open(url).add(iter([ROWS[90:]])), lambda url: fastidx.build(ROWS, url, overwrite=True)],
)
def test_a_loser_that_cannot_start_again_says_so(store, index, monkeypatch, loser):
    monkeypatch.setenv("FASTIDX_KEEP_REPLACED_HOURS", "0")
    beaten_by(store, lambda: index.add(ROWS[60:90]))
    with pytest.raises(fastidx.IndexLockedError, match="another writer changed"):
        loser(index.path)
    assert rows_in(index.path) == 90 and not leftovers(index.path)


@pytest.mark.parametrize("retries", [0, 3])
@pytest.mark.parametrize("is_overtaken", [False, True])
def test_a_lost_reply_to_the_commit_adds_the_rows_once(store, index, retries, is_overtaken):
    def lose_the_reply(request, answer):
        response = answer()
        if not is_commit(request):
            return response
        store.reset()
        if is_overtaken:
            index.add(ROWS[90:])
        return failure(500, "InternalError")

    store.interfere = lose_the_reply
    assert fastidx.open(index.path, storage_options={"max_retries": retries}).add(ROWS[60:90]) == 30
    assert rows_in(index.path) == (120 if is_overtaken else 90)


def test_a_commit_of_unknown_fate_keeps_its_files(store, index):
    def go_down(request, answer):
        response = answer()
        if is_commit(request):
            store.interfere = lambda request, answer: failure(503, "SlowDown")
            return failure(503, "SlowDown")
        return response

    store.interfere = go_down
    with pytest.raises(fastidx.UnknownOutcomeError, match="has not said whether the change"):
        fastidx.open(index.path, storage_options={"max_retries": 0}).add(ROWS[60:])
    store.reset()
    assert rows_in(index.path) == 120


@pytest.mark.parametrize(("status", "code"), [(503, "SlowDown"), (500, "InternalError"), (429, "TooManyRequests")])
def test_throttling_and_failures_are_tried_again(store, bucket, status, code):
    turns = itertools.count()
    store.interfere = lambda request, answer: answer() if next(turns) % 4 else failure(status, code)
    fastidx.build(ROWS[:60], f"{bucket}/index").add(ROWS[60:])
    assert rows_in(f"{bucket}/index") == 120


def test_a_conflict_reply_to_a_commit_that_nobody_else_made_is_tried_again(store, index):
    replies = [failure(409, "ConditionalRequestConflict")]
    store.interfere = lambda request, answer: replies.pop() if replies and is_commit(request) else answer()
    fastidx.open(index.path, storage_options={"max_retries": 0}).add(iter([ROWS[60:]]))
    assert rows_in(index.path) == 120 and not replies


@pytest.mark.parametrize("header", ["HTTP_IF_MATCH", "HTTP_IF_NONE_MATCH", "refuses"])
def test_a_store_without_conditional_puts_is_refused_for_writing(store, index, header):
    def ignore(request, answer):
        if header == "refuses" and request.method == "PUT" and "If-None-Match" in request.headers:
            return failure(501, "NotImplemented")
        response = answer()
        return (
            Response(headers={"ETag": '"1"'}) if header in request.environ and response.status_code == 412 else response
        )

    store.interfere = ignore
    with pytest.raises(fastidx.StorageError, match=f"store of {index.path.bucket} does not honour conditional puts"):
        fastidx.open(index.path[:], storage_options={"max_retries": 0}).add(ROWS[60:])
    assert rows_in(index.path) == 60 and not leftovers(index.path)


def test_a_reader_may_not_write(store, index):
    store.interfere = lambda request, answer: (
        answer() if request.method in ("GET", "HEAD") else failure(403, "AccessDenied")
    )
    with pytest.raises(fastidx.StorageError, match=r"cannot write .* access is denied"):
        index.add(ROWS[60:])
    assert rows_in(index.path) == 60


def test_a_denial_after_a_commit_that_was_made_is_no_failure(store, index):
    """As when a token expires between a lost reply and the client's second try."""
    store.interfere = lambda request, answer: (answer(), failure(403, "ExpiredToken"))[is_commit(request)]
    assert index.add(ROWS[60:]) == 60 and rows_in(index.path) == 120


def test_a_denied_commit_may_follow_one_that_is_still_under_way(store, index):
    store.interfere = lambda request, answer: failure(403, "ExpiredToken") if is_commit(request) else answer()
    with pytest.raises(fastidx.UnknownOutcomeError, match="access is denied"):
        index.add(ROWS[60:])
    assert rows_in(index.path) == 60


def test_a_multipart_upload_that_the_store_has_forgotten_is_made_again(store, bucket):
    """The reply to its completion is lost, and the client's second try gets 404."""
    replies, rows = [failure(404, "NoSuchUpload")], points(2000, 1100)

    def interfere(request, answer):
        response = answer()
        return replies.pop() if replies and request.method == "POST" and "uploadId" in request.args else response

    store.interfere = interfere
    fastidx.build(rows, f"{bucket}/index").verify()
    assert not replies


@pytest.mark.parametrize("deletes_singly", [True, False])
def test_a_store_without_bulk_deletes_takes_writes(store, index, monkeypatch, deletes_singly):
    def interfere(request, answer):
        refused = "delete" in request.args or (request.method == "DELETE" and not deletes_singly)
        return failure(501, "NotImplemented") if refused else answer()

    monkeypatch.setenv("FASTIDX_KEEP_REPLACED_HOURS", "0")
    store.interfere = interfere
    fastidx.open(index.path[:], storage_options={"max_retries": 0}).add(ROWS[60:])
    assert rows_in(index.path) == 120 and bool(leftovers(index.path)) != deletes_singly


def test_a_wrong_region_is_named(store, index):
    store.interfere = lambda request, answer: failure(301, "PermanentRedirect")
    with pytest.raises(fastidx.InputError, match="is in another region: set AWS_REGION"):
        fastidx.open(index.path)


def test_replaced_files_stay_for_a_day(index, monkeypatch):
    reader, late_reader = fastidx.open(index.path), fastidx.open(index.path)
    index.compact()
    assert_exact(reader.search(QUERIES), ROWS[:60], QUERIES)
    now = time.time
    monkeypatch.setattr(time, "time", lambda: now() + 25 * 3600)
    index.delete([])
    assert not leftovers(index.path)
    with pytest.raises(fastidx.CorruptIndexError, match="is missing: open the index again"):
        late_reader.search(QUERIES)


def test_a_workspace_in_the_store_goes_after_its_job_is_killed(bucket, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    job = f"""import os
from fastidx.io import objects, places, workspaces
with workspaces.remote_workspace(places.located({bucket!r})) as prefix:
    objects.put(prefix / "rows", b"")
    os._exit(0)"""
    with remote_workspace(located(bucket)) as live:
        put(live / "rows", b"")
        assert python("-c", job, env=environment(TMPDIR=str(tmp_path))).returncode == 0
        assert len(names_in(bucket)) == 2
        with remote_workspace(located(bucket)):
            assert names_in(bucket) == {live.name}


def test_what_is_not_an_index_is_left_alone(bucket):
    put(f"{bucket}/notes/a.txt", b"mine")
    for call, message in [
        (lambda: fastidx.build(ROWS, f"{bucket}/notes", overwrite=True), "is not an index, so it is left alone"),
        (lambda: fastidx.build(ROWS, f"{bucket}/notes/a.txt"), "is not a folder"),
        (lambda: fastidx.build(ROWS * np.nan, f"{bucket}/index"), "holds NaN"),
        (lambda: fastidx.build(ROWS, f"{bucket}/index", copy_vectors=False), "needs a local source and a local index"),
        (lambda: fastidx.build(ROWS, "s3://no-such-bucket/index"), "s3://no-such-bucket does not exist"),
        (lambda: fastidx.open(f"{bucket}/notes"), "is not a fastidx index"),
        (lambda: fastidx.open(f"{bucket}/index"), "does not exist"),
    ]:
        with pytest.raises(fastidx.InputError, match=message):
            call()
    assert names_in(bucket) == {"notes"} and names_in(f"{bucket}/notes") == {"a.txt"}


def test_a_job_that_finds_a_folder_of_results_taken_leaves_it_alone(store, index, bucket):
    target = f"{bucket}/results"
    beaten_by(store, lambda: index.export(target), at=lambda request: request.path.endswith("_unfinished"))
    with pytest.raises(fastidx.InputError, match="already exists"):
        index.export(target)
    assert "rows.parquet" in names_in(target) and "_unfinished" not in names_in(target)
