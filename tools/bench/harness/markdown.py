"""Tables. A figure that was not measured is None, and shows as a dash."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

MISSING = "–"
MEGABYTE = 2**20


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return "\n".join(f"| {' | '.join(map(cell, row))} |" for row in (header, ["---"] * len(header), *rows))


def cell(value: object) -> str:
    if isinstance(value, (int, float)):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return MISSING if value is None else str(value)


def ratio(above: float | None, below: float | None) -> float | None:
    return None if above is None or not below else above / below


def megabytes(count: float | None) -> float | None:
    return ratio(count, MEGABYTE)
