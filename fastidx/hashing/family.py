"""The named hash families and their options."""

from __future__ import annotations

import dataclasses
import difflib
import math
import numbers
from typing import Any, NamedTuple

from fastidx._util.checks import whole_number
from fastidx._util.limits import MAX_HASHES, MAX_ORDER, MAX_TABLES
from fastidx.errors import InputError


class Recipe(NamedTuple):
    projection: str | None  # None for the families that are fitted to data
    rule: str
    options: tuple[str, ...]


_RULE_OPTIONS = {"srp": ("hashes",), "e2lsh": ("hashes", "width"), "cross-polytope": ("hashes", "dimension")}
_TENSOR_OPTIONS = ("order", "rank", "entries")
_ENTRIES = {
    "cp": ("sign", "gaussian"),
    "tt": ("sign", "gaussian"),
    "trp": ("gaussian", "sparse", "very-sparse"),
}
_LARGEST = {
    "tables": MAX_TABLES,
    "hashes": MAX_HASHES,
    "order": MAX_ORDER,
    "rank": 1024,
    "dimension": MAX_HASHES,
    "reduced_dimension": MAX_HASHES,
    "buckets": 1 << 24,
}


def _recipe(projection: str, rule: str, *options: str) -> Recipe:
    return Recipe(projection, rule, ("tables", *_RULE_OPTIONS[rule], *options))


FAMILIES: dict[str, Recipe] = {
    **{
        prefix + rule: _recipe(projection, rule, *options)
        for rule in ("srp", "e2lsh")
        for prefix, projection, options in (
            ("", "gaussian", ()),
            ("cs-", "count-sketch", ()),
            ("hcs-", "higher-order-count-sketch", ("order",)),
            ("cp-", "cp", _TENSOR_OPTIONS),
            ("tt-", "tt", _TENSOR_OPTIONS),
            ("trp-", "trp", _TENSOR_OPTIONS),
            ("hadamard-", "hadamard", ()),
        )
    },
    "dense-cross-polytope": _recipe("gaussian", "cross-polytope"),
    "cross-polytope": _recipe("rotation", "cross-polytope"),
    "fast-cross-polytope": _recipe("lifted-hadamard", "cross-polytope", "reduced_dimension"),
    "discrete-cross-polytope": _recipe("lifted-sparse", "cross-polytope", "reduced_dimension"),
    "voronoi": Recipe(None, "voronoi", ("tables", "buckets")),
    "auto": Recipe(None, "auto", ("tables", "buckets")),
}


@dataclasses.dataclass(frozen=True, repr=False)
class Family:
    """A hash family and its options. What is left out is chosen, from the data where there is any.

    name: such as "cs-srp", "tt-e2lsh" or "cross-polytope"; docs/families.md lists them all.
    tables: independent hash tables (L).
    hashes: codes concatenated into one table's key (m).
    width: the E2LSH cell width (w), in the data's own units.
    order: the number of modes that a flat vector is folded into (HCS, CP, TT, TRP).
    rank: the rank of CP and TT, the replicates of TRP.
    entries: "sign" or "gaussian" for CP and TT; "gaussian", "sparse" or "very-sparse" for TRP.
    dimension: the cross-polytope's dimension (d′); one code takes twice as many values.
    reduced_dimension: what the fast and discrete cross-polytope hashes reduce a row to before they lift it.
    buckets: centres in a table of "voronoi" or "auto".
    """

    name: str
    _: dataclasses.KW_ONLY
    tables: int | None = None
    hashes: int | None = None
    width: float | None = None
    order: int | None = None
    rank: int | None = None
    entries: str | None = None
    dimension: int | None = None
    reduced_dimension: int | None = None
    buckets: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or self.name not in FAMILIES:
            close = difflib.get_close_matches(str(self.name).lower(), FAMILIES, 1)
            advice = f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(FAMILIES)}"
            raise InputError(f"there is no family {self.name!r}: {advice}")
        for option, value in self._options().items():
            object.__setattr__(self, option, self._checked(option, value))

    def _checked(self, option: str, value: Any) -> int | float | str:
        if option not in self.recipe.options:
            raise InputError(f"family {self.name!r} has no option {option}: it takes {', '.join(self.recipe.options)}")
        if option == "width":
            if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
                raise InputError(f"width must be a finite number above 0, not {value!r}")
            return float(value)
        if option == "entries":
            laws = _ENTRIES[str(self.recipe.projection)]
            if not isinstance(value, str) or value not in laws:
                raise InputError(f"entries of {self.name!r} must be one of {', '.join(laws)}, not {value!r}")
            return value
        return whole_number(value, option, most=_LARGEST[option])

    def _options(self) -> dict[str, Any]:
        return {option: value for option, value in vars(self).items() if option != "name" and value is not None}

    @property
    def recipe(self) -> Recipe:
        return FAMILIES[self.name]

    def settings(self) -> dict[str, Any]:
        """The name and the options that are set, ready for JSON: `Family(**settings)` is this family."""
        return {"name": self.name, **self._options()}

    def __repr__(self) -> str:
        options = "".join(f", {option}={value!r}" for option, value in self._options().items())
        return f"Family({self.name!r}{options})"


def as_family(family: Family | str) -> Family:
    return family if isinstance(family, Family) else Family(family)


def with_defaults(family: Family, **defaults: Any) -> Family:
    """Fill in those of the defaults that apply to the family and that it leaves out."""
    applying = {option: value for option, value in defaults.items() if option in family.recipe.options}
    return Family(**applying | family.settings())
