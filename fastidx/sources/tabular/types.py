"""The former home of these names."""

from fastidx.values.types import is_text, plain_type, without_null_types

__all__ = ["is_text", "plain_type", "without_null_types"]
