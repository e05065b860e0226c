"""Every public name has a NumPy-style docstring that agrees with its signature."""

import functools
import inspect
import re

import pytest
from released.record import MADE_BY_THE_LIBRARY, interface

import fastidx


def resolved(path):
    return functools.reduce(getattr, path.split(".")[1:], fastidx)


PUBLIC = [
    path
    for path in dict.fromkeys(line.split(" is a ")[0] for line in interface())
    if re.fullmatch(r"[\w.]+", path) and not path.endswith("fit_transform")  # that one is scikit-learn's
]


def sections(value):
    parts = re.split(r"^(\w+)\n-+\n", inspect.cleandoc(value.__doc__), flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


@pytest.mark.parametrize("path", PUBLIC)
def test_the_docstring_agrees_with_the_signature(path):
    value = resolved(path)
    assert value.__doc__
    is_error = inspect.isclass(value) and issubclass(value, Exception)
    if not callable(value) or is_error or value.__name__ in MADE_BY_THE_LIBRARY:
        return
    signature, found = inspect.signature(value), sections(value)
    parameters = [parameter for parameter in signature.parameters.values() if parameter.name != "self"]
    described = re.findall(r"^(\w+) : (.+)\n +\S", found.get("Parameters", ""), re.MULTILINE)
    assert [name for name, _ in described] == [parameter.name for parameter in parameters]
    for parameter, (_, kind) in zip(parameters, described, strict=True):
        if parameter.default not in (None, parameter.empty):
            assert kind.replace('"', "'").endswith(f"default {parameter.default!r}"), parameter.name
    if not inspect.isclass(value):
        assert signature.return_annotation not in ("Any", signature.empty)
        assert ("Returns" in found) == (signature.return_annotation != "None")
