"""S3 on loopback: moto's server, behind a front that records requests and can alter them."""

import contextlib
import io
import logging
import threading
import uuid

import boto3
import pyarrow.parquet as pq
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server


class Bucket:
    """`before` sees each request first, and may answer it with a status and headers."""

    def __init__(self):
        self.name, self.requests, self.before = f"b{uuid.uuid4().hex[:8]}", [], lambda request: None
        self.url, self.client = f"s3://{self.name}", None
        self._moto = DomainDispatcherApplication(create_backend_app)

    def __call__(self, request, respond):
        if "boto" not in request.get("HTTP_USER_AGENT", "").lower():
            self.requests.append(request)
            if answer := self.before(request):
                respond(answer[0], [*answer[1].items(), ("Content-Length", "0")])
                return []
        return self._moto(request, respond)

    def put(self, key, table, writer=pq.write_table, pack=bytes, **options):
        writer(table, sink := io.BytesIO(), **options)
        self.client.put_object(Bucket=self.name, Key=key, Body=pack(sink.getvalue()))

    def taken(self, ending=""):
        """The methods of the requests for such keys since this was last asked."""
        requests, self.requests = self.requests, []
        return [x["REQUEST_METHOD"] for x in requests if x["PATH_INFO"].endswith(ending)]


def settings(port):
    """With a region and credentials given, no client looks for the cloud's metadata service."""
    return {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_ENDPOINT_URL_S3": f"http://127.0.0.1:{port}",
        "AWS_ACCESS_KEY_ID": "test",
        "AWS_SECRET_ACCESS_KEY": "test",
        "AWS_REGION": "us-east-1",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "NO_PROXY": "127.0.0.1",
    }


@contextlib.contextmanager
def served(set_variable):
    """A new bucket, and its port. `set_variable` is given the environment that leads there."""
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, bucket := Bucket(), threaded=True)
    threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
    try:
        for name, value in settings(server.port).items():
            set_variable(name, value)
        bucket.client = boto3.Session().client("s3")
        bucket.client.create_bucket(Bucket=bucket.name)
        yield bucket, server.port
    finally:
        server.shutdown()
