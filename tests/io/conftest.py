"""Every client here gets the loopback endpoint, a region and made-up keys, and may not ask the network for others."""

import os
import uuid

import pytest

from fastidx.io import objects
from fastidx.io.places import located
from tools.object_store import serving


@pytest.fixture(scope="session")
def server(request):
    with serving(request.config.getoption("seaweedfs")) as store:
        yield store


@pytest.fixture
def store(server, monkeypatch):
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in server.environment.items():
        monkeypatch.setenv(name, value)
    server.reset()
    yield server
    server.reset()


@pytest.fixture
def bucket(store):
    return store.make_bucket(f"b{uuid.uuid4().hex}")


@pytest.fixture
def upload(bucket):
    """Copies a local file or folder to the bucket, and returns its URL."""

    def copy(path, name=None):
        url = located(f"{bucket}/{name or path.name}")
        for file in filter(os.path.isfile, path.rglob("*") if path.is_dir() else [path]):
            objects.upload(url / file.relative_to(path).as_posix() if path.is_dir() else url, file)
        return str(url)

    return copy
