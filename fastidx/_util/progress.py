"""What a terminal shows: progress bars, and text made safe for it."""

import contextlib
import sys
from collections.abc import Callable, Iterator

Advance = Callable[[int], object]
CLOSING_LOG = "fastidx.closing"  # the logger of what the command line adds to its last line


def printable(text: str) -> str:
    """Control characters as escapes, so that stored text cannot drive the terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def is_shown(progress: bool | None) -> bool:
    return sys.stderr is not None and sys.stderr.isatty() if progress is None else bool(progress)


@contextlib.contextmanager
def bar(progress: bool | None, stage: str, total: int | None, done: int = 0) -> Iterator[Advance]:
    """Yields the function that counts finished rows."""
    if not is_shown(progress):
        yield lambda rows: None
        return
    from tqdm import tqdm

    with tqdm(desc=stage, total=total, initial=done, unit=" rows", unit_scale=True, file=sys.stderr) as shown:
        yield shown.update
