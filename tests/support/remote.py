"""Looks into an object store, and makes its replies up."""

import json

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
    manifest = json.loads(bytes_of(f"{url}/manifest.json"))
    listed = [file["name"] for owner in (manifest, *manifest["segments"]) for file in owner["files"].values()]
    return names_in(url) - {"manifest.json", *listed}


def failure(status, code, more=""):
    return Response(f"<Error><Code>{code}</Code>{more}</Error>", status, content_type="application/xml")


def is_commit(request):
    return request.method == "PUT" and request.path.endswith("/manifest.json")
