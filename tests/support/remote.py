"""Looks into an object store, and makes its replies up."""

import json

from lifecycle import files_of
from werkzeug import Response

from fastidx.io import objects
from fastidx.io.files import entries_in, read_bytes
from fastidx.io.places import located


def names_in(url):
    """SeaweedFS goes on listing a folder for a while after its last object has gone."""
    return {name for name, entry in entries_in(located(url)).items() if not entry.is_folder or names_in(entry.path)}


def bytes_of(url):
    return read_bytes(located(url))


def put(url, data):
    objects.put(located(url), data)


def leftovers(url):
    return names_in(url) - {"manifest.json", *files_of(json.loads(bytes_of(f"{url}/manifest.json")))}


def failure(status, code, more=""):
    return Response(f"<Error><Code>{code}</Code>{more}</Error>", status, content_type="application/xml")


def is_commit(request):
    return request.method == "PUT" and request.path.endswith("/manifest.json")
