"""A whole deduplication: check where it writes, decide which rows are dropped, and deliver the result."""

import contextlib
import functools
import itertools
from typing import Any, NamedTuple

from fastidx.errors import InputError
from fastidx.io.places import Place, Url
from fastidx.joins.dedup.drops import AGAINST, SEEN, Drops, dropped_rows, report_of
from fastidx.joins.dedup.finding import among_themselves, near_against
from fastidx.joins.dedup.folder import existing_parent, lies_within
from fastidx.joins.dedup.job import Job, Settings
from fastidx.joins.dedup.output import FileOutput, FolderOutput, Output
from fastidx.joins.dedup.seen import Run, check_seen, opened_seen
from fastidx.results.output import checked_output, write_tables
from fastidx.search.options import Radius
from fastidx.views.view import IndexView


class Targets(NamedTuple):
    """What a deduplication writes. Any of the places may be None."""

    out: Any
    is_folder: bool
    report: Any
    seen: Place | None


def remove_duplicates(source: Any, settings: Settings, asked: Radius | None, targets: Targets) -> dict[str, int]:
    if asked is not None and targets.seen is None:
        settings = _with_short_texts_confirmed(settings, asked.radius)
    with contextlib.ExitStack() as stack:
        seen = None if targets.seen is None else opened_seen(targets.seen)
        job = Job(stack, source, settings._replace(has_seen=targets.seen is not None), seen)
        if settings.contains is not None and not job.has_sets:
            raise InputError(
                "contains is for sets: give texts under the shingles encoder, or sparse rows under jaccard"
            )
        if seen is not None:
            check_seen(job, seen)
        output, report = _checked(job, targets)
        beside = _beside(output.path if output else report or targets.seen)
        deliver = functools.partial(_deliver, job, output, report)
        if job.rows.vectors.rows == 0:
            deliver(None, drops := _no_drops(job))
        elif targets.seen is None:
            drops = _found(job, beside, asked)
            job.indexes.close()  # the output can then take their place, on the disk and in its cache
            deliver(None, drops)
        else:
            assert asked is not None
            own = job.own_searcher(beside)
            run = Run(
                job, own, asked, [] if settings.against is None else near_against(job, job.searcher(beside), own, asked)
            )
            is_trial = output is None and report is None
            drops = run.drops(seen) if is_trial else run.record(targets.seen, functools.partial(deliver, run.digest))
    dropped = sum(len(own.rows) for own in drops)
    counts = {"rows": job.count, "kept": job.count - dropped, "dropped": dropped}
    return counts | {"skipped": job.skipped} if settings.skips else counts


def _with_short_texts_confirmed(settings: Settings, radius: float) -> Settings:
    if settings.encoder is None or settings.contains is not None or isinstance(settings.against, IndexView):
        return settings
    from fastidx.encoders.terms import CONFIRMED_BELOW, Shingles

    if isinstance(settings.encoder, Shingles) and radius < CONFIRMED_BELOW:
        return settings._replace(encoder=Shingles(settings.encoder.words, confirms=True))
    return settings


def _found(job: Job, beside: Place | None, asked: Radius | None) -> list[Drops]:
    if job.settings.against is not None:
        return near_against(job, job.searcher(beside), job.own_searcher(beside) if job.has_sets else None, asked)
    assert asked is not None
    return [among_themselves(job, job.own_searcher(beside), asked)]


def _no_drops(job: Job) -> list[Drops]:
    """For a source without rows, whose report still has the usual columns."""
    return [Drops.none(reason, job.rows.ledger) for reason in [AGAINST, SEEN][: 1 + job.settings.has_seen]]


def _checked(job: Job, targets: Targets) -> tuple[Output | None, Place | None]:
    kind = FolderOutput if targets.is_folder else FileOutput
    output = None if targets.out is None else kind(targets.out, job.rows, job.files(), job.settings.context)
    places = {"out": output and output.path, "report": targets.report, "seen": targets.seen}
    for (name, place), (other, outer) in itertools.permutations(places.items(), 2):
        if place is not None and outer is not None and lies_within(place, outer):
            clash = f"{name} and {other} are both" if lies_within(outer, place) else f"{name} lies within {other},"
            raise InputError(f"{clash} {outer}: give each a place of its own")
    return output, None if targets.report is None else checked_output(targets.report, job.files())


def _beside(place: Place | None) -> Place | None:
    """Where the temporary indexes go."""
    return None if place is None else place.parent if isinstance(place, Url) else existing_parent(place)


def _deliver(job: Job, output: Output | None, report: Place | None, run: int | None, drops: list[Drops]) -> None:
    if output is not None:
        with job.settings.context.bar("writing", job.count) as advance:
            output.write(job.count, dropped_rows(drops), run, advance)
    if report is not None:
        write_tables([report_of(drops, job.rows.ledger, job.settings.id_column is not None)], report)
