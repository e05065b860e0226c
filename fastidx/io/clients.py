"""Makes the client of a bucket from `storage_options` and the environment, and puts its failures into words."""

import contextlib
import errno
import os
import re
from collections.abc import Iterator
from typing import Any

from fastidx.errors import FastidxError, InputError, StorageError, UnavailableError, import_extra
from fastidx.io.places import Url

# As pandas and fsspec spell them.
_S3_ALIASES = {
    "key": "access_key_id",
    "secret": "secret_access_key",
    "token": "session_token",
    "endpoint_url": "endpoint",
    "region_name": "region",
    "anon": "skip_signature",
}
_HTTP_OPTIONS = re.compile(
    r"allow_http|allow_invalid_certificates|(connect_|read_)?timeout|(proxy|pool|http[12]|default)_(?!region)\w+"
    r"|randomize_addresses|root_certificate|user_agent"
)
_AWS_CREDENTIALS = (
    "access_key_id",
    "web_identity_token_file",
    "container_credentials_relative_uri",
    "container_credentials_full_uri",
    "credential_provider",
)
_process: int | None = None  # that started the client library's threads


class ConditionError(FastidxError):
    """The object is not the version that the request named."""


class DeniedError(StorageError):
    """The store refused the credentials, or there are none."""


class VanishedError(StorageError):
    """What a write refers to is no longer there."""


class UnsupportedError(StorageError):
    """The store does not have this kind of request."""


def client_of(url: Url) -> Any:
    check_process()
    clients = url.access.clients
    if url.bucket not in clients:
        clients[url.bucket[:]] = _new_client(url)
    return clients[url.bucket]


def check_process() -> None:
    global _process
    if (_process := _process or os.getpid()) != os.getpid():
        raise UnavailableError(
            "an object store cannot be reached after a fork of a process that has used one, and would hang: "
            "start processes with multiprocessing.get_context('spawn')"
        )


def stop_bulk_deletes(url: Url) -> None:
    """For an S3 server that deletes only one object at a time."""
    url.access.clients[url.bucket[:]] = _new_client(url, disable_bulk_delete=True)


def _new_client(url: Url, **more: Any) -> Any:
    stores = import_extra("obstore.store", "cloud", f"Reaching {url}")
    options = {name.lower(): value for name, value in url.access.options.items() if value is not None} | more
    if url.startswith("s3"):
        options |= options.pop("client_kwargs", {})
        options = {_S3_ALIASES.get(own := name.removeprefix("aws_"), own): value for name, value in options.items()}
        _refuse_instance_metadata(url, options)
    http = {name: options.pop(name) for name in list(options) if _HTTP_OPTIONS.fullmatch(name)}
    endpoints = (os.environ.get(name) for name in ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"))
    if str(options.get("endpoint") or next(filter(None, endpoints), "")).startswith("http://"):
        http.setdefault("allow_http", True)
    try:
        retries = {"max_retries": int(options.pop("max_retries"))} if "max_retries" in options else None
        provider = options.pop("credential_provider", None)
        return stores.from_url(
            url.bucket[:], config=options, client_options=http, retry_config=retries, credential_provider=provider
        )
    except Exception as error:
        unknown = re.match(r"Configuration key: '(\w+)'", str(error))
        fault = f"there is no option {unknown[1]!r}" if unknown else "one is missing, or has an unusable value"
        raise InputError(f"check the storage_options for {url.bucket}: {fault}; docs/storage.md lists them") from None


def _refuse_instance_metadata(url: Url, options: dict[str, Any]) -> None:
    """The client library does not know this variable of the AWS tools."""

    def given(name: str) -> Any:
        return options.get(name) or os.environ.get(f"AWS_{name.upper()}")

    is_public = str(given("skip_signature")).lower() in ("true", "1")
    is_disabled = os.environ.get("AWS_EC2_METADATA_DISABLED", "").lower() == "true"
    if is_disabled and not is_public and not any(map(given, _AWS_CREDENTIALS)):
        raise DeniedError(
            f"there are no credentials for {url.bucket}: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, "
            "or give them in storage_options, or skip_signature for a public bucket"
        )


@contextlib.contextmanager
def requesting(url: Url, action: str) -> Iterator[None]:
    """The library's own words can quote keys and signed URLs, so only the status is taken from them."""
    try:
        yield
    except FastidxError:
        raise
    except Exception as error:
        failure = _in_words(url, action, type(error).__name__, str(error))
    else:
        return
    try:
        raise failure from None
    finally:
        failure.__context__ = None


def _in_words(url: Url, action: str, kind: str, text: str) -> Exception:
    status = re.search(r"status code: (\d{3})", text)
    code = re.search(r"<Code>(\w{1,60})</Code>", text)
    reply = " ".join(found[1] for found in (status, code) if found)
    if code and code[1] in ("NoSuchBucket", "ContainerNotFound"):
        return InputError(f"the bucket {url.bucket} does not exist: check its name, region and endpoint, or make it")
    if kind in ("PreconditionError", "AlreadyExistsError") or reply.startswith("409"):
        return ConditionError(f"{url} has changed")
    if kind == "FileNotFoundError":
        if action == "write":  # such as a multipart upload that the store no longer knows
            return VanishedError(f"cannot write {url}: the store answered {reply or 404}; try again")
        return FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), url[:])
    if kind in ("PermissionDeniedError", "UnauthenticatedError") or reply.startswith(("401", "403")):
        return DeniedError(f"cannot {action} {url}: access is denied ({reply}); check the credentials and their rights")
    if kind in ("NotImplementedError", "NotSupportedError") or reply.startswith("501"):
        return UnsupportedError(f"cannot {action} {url}: the store does not support that request; use another store")
    if reply.startswith("301") or "redirect without LOCATION" in text:
        return InputError(f"the bucket {url.bucket} is in another region: set AWS_REGION, or region in storage_options")
    answer = f"answered {reply}" if reply else "did not answer"
    return StorageError(f"cannot {action} {url}: the store {answer}; check the endpoint and region, or try again later")
