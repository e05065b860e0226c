"""The named hash families and their options."""

import dataclasses
import difflib
import math
import numbers
from typing import Any, NamedTuple

from fastidx._util.checks import whole_number
from fastidx._util.limits import MAX_HASHES, MAX_ORDER, MAX_TABLES
from fastidx.errors import InputError


class FamilyDefinition(NamedTuple):
    """What a family's name stands for."""

    projection: str | None  # None for the families that are fitted to data
    rule: str
    options: tuple[str, ...]
    partitioner: str = "lsh"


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


def _definition(projection: str, rule: str, *options: str) -> FamilyDefinition:
    return FamilyDefinition(projection, rule, ("tables", *_RULE_OPTIONS[rule], *options))


FAMILIES: dict[str, FamilyDefinition] = {
    **{
        prefix + rule: _definition(projection, rule, *options)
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
    "dense-cross-polytope": _definition("gaussian", "cross-polytope"),
    "cross-polytope": _definition("rotation", "cross-polytope"),
    "fast-cross-polytope": _definition("lifted-hadamard", "cross-polytope", "reduced_dimension"),
    "discrete-cross-polytope": _definition("lifted-sparse", "cross-polytope", "reduced_dimension"),
    "voronoi": FamilyDefinition(None, "voronoi", ("tables", "buckets"), "voronoi"),
    "auto": FamilyDefinition(None, "auto", ("tables", "buckets"), "voronoi"),
}


@dataclasses.dataclass(frozen=True, repr=False)
class Family:
    """A way to put rows into buckets, and its options. What is left out is chosen, from the data if there is any.

    Parameters
    ----------
    name : str
        Such as "auto", "cs-srp", "tt-e2lsh" or "cross-polytope". docs/families.md lists them all.
    tables : int, optional
        The number of independent hash tables (L).
    hashes : int, optional
        The number of codes that make up one table's key (m).
    width : float, optional
        The cell width of E2LSH (w), in the data's own units.
    order : int, optional
        The number of modes that a flat vector is folded into, for HCS, CP, TT and TRP.
    rank : int, optional
        The rank of CP and TT, or the number of replicates of TRP.
    entries : str, optional
        "sign" or "gaussian" for CP and TT; "gaussian", "sparse" or "very-sparse" for TRP.
    dimension : int, optional
        The dimension of the cross-polytope (d′). One code takes twice as many values.
    reduced_dimension : int, optional
        What the fast and discrete cross-polytope hashes reduce a row to before they lift it.
    buckets : int, optional
        The number of centroids in a table of "voronoi" or "auto".

    Raises
    ------
    InputError
        If there is no such family, or it does not take one of the options.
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
        if option not in self.definition.options:
            raise InputError(
                f"family {self.name!r} has no option {option}: it takes {', '.join(self.definition.options)}"
            )
        if option == "width":
            if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
                raise InputError(f"width must be a finite number above 0, not {value!r}")
            return float(value)
        if option == "entries":
            laws = _ENTRIES[str(self.definition.projection)]
            if not isinstance(value, str) or value not in laws:
                raise InputError(f"entries of {self.name!r} must be one of {', '.join(laws)}, not {value!r}")
            return value
        return whole_number(value, option, most=_LARGEST[option])

    def _options(self) -> dict[str, Any]:
        return {option: value for option, value in vars(self).items() if option != "name" and value is not None}

    @property
    def definition(self) -> FamilyDefinition:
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
    applying = {option: value for option, value in defaults.items() if option in family.definition.options}
    return Family(**applying | family.settings())
