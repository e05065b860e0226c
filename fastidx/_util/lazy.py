"""Attributes that are worked out when they are first read."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from functools import cached_property
else:

    class cached_property(functools.cached_property):
        """That of `functools`, without the one lock for all instances that it has in Python 3.11.

        A child that is forked while a thread holds that lock would hang. Threads that race all get the first result.
        """

        def __get__(self, instance: Any, owner: Any = None) -> Any:
            return self if instance is None else vars(instance).setdefault(self.attrname, self.func(instance))


__all__ = ["cached_property"]
