"""A *place* is a local path or a URL. A URL carries what it takes to reach it."""

import contextlib
import contextvars
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple, Self

from fastidx._util.checks import checked_path
from fastidx.errors import InputError

_URL = re.compile(r"(s3a?|gs|az)://([^/]*)/?(.*)", re.DOTALL | re.IGNORECASE)
_SIGNED = re.compile(r"[?&](sig|sv|x-amz-[\w-]+|x-goog-[\w-]+|awsaccesskeyid|signature)=", re.IGNORECASE)
# Any other option is taken for a secret.
_PUBLIC = re.compile(
    r"(aws_|azure_(storage_)?|google_)?"
    r"(endpoint(_url)?|region(_name)?|account_name|anon|skip_signature|allow_http|virtual_hosted_style_request"
    r"|request_payer|max_retries|(connect_)?timeout)",
    re.IGNORECASE,
)
_shares_secrets = contextvars.ContextVar("shares_secrets", default=False)


class Access:
    """The `storage_options` of a call, and the clients that have been made from them. It pickles without secrets."""

    def __init__(self, options: Mapping[str, Any] | None = None) -> None:
        if options is not None and not (isinstance(options, Mapping) and all(isinstance(key, str) for key in options)):
            raise InputError("storage_options must be a dict of names and values, such as {'region': 'eu-west-1'}")
        self.options = dict(options or {})
        self.clients: dict[str, Any] = {}  # by bucket
        self.proven: set[str] = set()  # the buckets that are known to honour conditional puts

    def __reduce__(self) -> tuple[Any, ...]:
        public = {
            name: value
            for name, value in self.options.items()
            if _PUBLIC.fullmatch(name) and not re.search("[@?]", str(value))
        }
        return Access, (self.options if _shares_secrets.get() else public,)


@contextlib.contextmanager
def sharing_secrets() -> Iterator[None]:
    """For a pickle that goes straight to a worker."""
    token = _shares_secrets.set(True)
    try:
        yield
    finally:
        _shares_secrets.reset(token)


class Status(NamedTuple):
    """The size of an object, and what tells its versions apart."""

    size: int
    e_tag: str | None
    version: str | None


class Url(str):
    """An object, or the prefix of some, with the parts of `pathlib.Path` that fastidx uses.

    status: of the object when it was first seen. Reads of another version then fail.
    """

    access: Access
    status: Status | None

    def __new__(cls, text: str, access: Access, status: Status | None = None) -> Self:
        url = super().__new__(cls, text)
        url.access, url.status = access, status
        return url

    def __reduce__(self) -> tuple[Any, ...]:
        return Url, (self[:], self.access, self.status)

    def __truediv__(self, name: str) -> Self:
        return type(self)(f"{self}/{name}", self.access)

    @property
    def bucket(self) -> Self:
        return type(self)("/".join(self.split("/", 3)[:3]), self.access)

    @property
    def key(self) -> str:
        return self[len(self.bucket) + 1 :]

    @property
    def parent(self) -> Self:
        return type(self)(self.rpartition("/")[0], self.access) if self.key else self

    @property
    def name(self) -> str:
        return self.key.rpartition("/")[2]

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.name).suffix


Place = Path | Url


def located(value: Any, access: Access | None = None) -> Any:
    """A URL, or each in a list of paths, as a `Url`. Anything else stays as it is."""
    if isinstance(value, (list, tuple)) and value and isinstance(value[0], (str, os.PathLike)):
        return [located(entry, access) for entry in value]
    if isinstance(value, os.PathLike) and re.match(r"(s3a?|gs|az):[/\\]", os.fsdecode(value)):
        raise InputError("a Path cannot hold a URL, since it drops one of the slashes: give the URL as a string")
    if not isinstance(value, str) or isinstance(value, Url) or not (match := _URL.fullmatch(value)):
        return value
    scheme, bucket, key = match[1].lower(), match[2], match[3].rstrip("/")
    if not re.fullmatch(r"[\w.-]+", bucket) or _SIGNED.search(key):  # not quoted, since it may hold a secret
        raise InputError(f"write the URL as {scheme}://bucket/name, and give any credentials in storage_options")
    if key and ({"", ".", ".."} & set(key.split("/")) or not key.isprintable()):
        raise InputError(f"{value!r} has an empty or unusable part between its slashes: correct the URL")
    return Url(f"{scheme}://{bucket}/{key}".rstrip("/"), access or Access())


def checked_place(value: object, name: str) -> Place:
    value = located(value)
    if isinstance(value, str) and not isinstance(value, Url) and re.match(r"\w\w+://", value):
        raise InputError(f"{name} is a URL of an unknown kind: give a local path, or one with s3://, gs:// or az://")
    return value if isinstance(value, Url) else checked_path(value, name)
