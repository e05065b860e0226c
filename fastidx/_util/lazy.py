"""Attributes that are worked out when they are first read."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

Value = TypeVar("Value")

if TYPE_CHECKING:
    from functools import cached_property as cached_property
else:

    class cached_property(functools.cached_property):
        """A `functools.cached_property` without the one lock for all instances that it has in Python 3.11.

        A child that is forked while a thread holds that lock would hang. Threads that race all get the first result.
        """

        def __get__(self, instance: Any, owner: Any = None) -> Any:
            return self if instance is None else vars(instance).setdefault(self.attrname, self.func(instance))


class Memo:
    """An object on which other layers can keep what they have worked out from it."""

    memo: dict[object, Any]

    def remembered(self, name: object, make: Callable[[], Value]) -> Value:
        try:
            return self.memo[name]
        except (AttributeError, KeyError):
            pass
        return vars(self).setdefault("memo", {}).setdefault(name, make())
