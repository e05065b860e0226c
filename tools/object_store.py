"""A server of the S3 protocol on loopback, which counts its traffic and can be made to fail.

The answers come from moto, or from a SeaweedFS behind it.
"""

from __future__ import annotations

import contextlib
import http.client
import io
import logging
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from tools.seaweedfs import seaweedfs

KEY, SECRET = "AKIAMADEUPFORTESTS00", "made-up-secret-for-tests"


class Exchange(NamedTuple):
    method: str
    path: str
    sent: int  # bytes, by the client
    received: int


class ObjectStore:
    """`interfere(request, answer)` gives the response to each request. `answer()` is the server's own."""

    def __init__(self, upstream: int | None) -> None:
        """`upstream` is the loopback port of a server to pass the requests on to, in place of moto."""
        from moto.server import create_backend_app
        from werkzeug.serving import make_server

        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        self._application, self._writing = create_backend_app("s3"), threading.Lock()
        self.upstream = upstream
        self.server = make_server("127.0.0.1", 0, self._serve, threaded=True)
        self.endpoint = f"http://127.0.0.1:{self.server.port}"
        self.options = {
            "endpoint": self.endpoint,
            "region": "us-east-1",
            "access_key_id": KEY,
            "secret_access_key": SECRET,
        }
        self.environment = {
            "AWS_ENDPOINT_URL": self.endpoint,
            "AWS_REGION": "us-east-1",
            "AWS_ACCESS_KEY_ID": KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_EC2_METADATA_DISABLED": "true",
        }
        self.reset()

    def reset(self) -> None:
        self.exchanges: list[Exchange] = []
        self.interfere: Callable[[Any, Callable[[], Any]], Any] = lambda request, answer: answer()

    def make_bucket(self, name: str) -> str:
        import boto3

        keys = {"aws_access_key_id": KEY, "aws_secret_access_key": SECRET}
        boto3.client("s3", "us-east-1", endpoint_url=self.endpoint, **keys).create_bucket(Bucket=name)
        return f"s3://{name}"

    def _serve(self, environ: dict[str, Any], start_response: Callable[..., Any]) -> Any:
        from werkzeug import Request, Response

        body = (request := Request(environ)).get_data()

        def answer() -> Response:
            environ.pop("HTTP_TRANSFER_ENCODING", None)
            if self.upstream is not None:
                return _forwarded(request, body, self.upstream)
            own = environ | {"wsgi.input": io.BytesIO(body), "CONTENT_LENGTH": str(len(body))}
            # moto tests a condition and then writes, where S3 does both at once.
            with self._writing if request.path.endswith((".json", ".fate")) else contextlib.nullcontext():
                return Response.from_app(self._application, own, buffered=True)

        response = self.interfere(request, answer)
        received = 0 if request.method == "HEAD" else len(response.get_data())
        self.exchanges.append(Exchange(request.method, request.path, len(body), received))
        return response(environ, start_response)


def _forwarded(request: Any, body: bytes, port: int) -> Any:
    from werkzeug import Response

    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port)) as connection:
        connection.request(request.method, request.environ["RAW_URI"], body, dict(request.headers))
        reply = connection.getresponse()
        response = Response(reply.read(), reply.status)
    response.headers.update(header for header in reply.getheaders() if header[0].lower() != "transfer-encoding")
    return response


@contextlib.contextmanager
def serving(with_seaweedfs: bool = False) -> Iterator[ObjectStore]:
    with seaweedfs(KEY, SECRET) if with_seaweedfs else contextlib.nullcontext() as upstream:
        store = ObjectStore(upstream)
        threading.Thread(target=store.server.serve_forever, daemon=True).start()
        try:
            yield store
        finally:
            store.server.shutdown()
