"""Reads an S3 object whose key has two slashes in a row, which Arrow refuses to open."""

import contextlib
from collections.abc import Iterator
from typing import Any, Self


def client_for(region: str, endpoint: str | None) -> Any:
    try:
        import boto3
    except ImportError:
        raise OSError("A key with // needs the s3 extra: pip install '.[s3]'") from None
    return boto3.Session().client("s3", region_name=region, endpoint_url=endpoint)


def has_keys(client: Any, prefix: str) -> bool:
    bucket, _, key = prefix.partition("/")
    with _as_os_error():
        return bool(client.list_objects_v2(Bucket=bucket, Prefix=key, MaxKeys=1).get("Contents"))


class VerbatimObject:
    """It has the few methods of an Arrow file that `RemoteFile` calls."""

    def __init__(self, client: Any, path: str) -> None:
        bucket, _, key = path.partition("/")
        self._client, self._place = client, {"Bucket": bucket, "Key": key}
        with _as_os_error():
            self._head = client.head_object(**self._place)

    def size(self) -> int:
        return int(self._head["ContentLength"])

    def metadata(self) -> dict[str, str]:
        return {"ETag": self._head["ETag"]}

    def read_at(self, count: int, start: int) -> bytes:
        with _as_os_error():
            found = self._client.get_object(
                **self._place, Range=f"bytes={start}-{start + count - 1}"
            )
            return bytes(found["Body"].read())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """It holds nothing open."""


@contextlib.contextmanager
def _as_os_error() -> Iterator[None]:
    from botocore.exceptions import BotoCoreError, ClientError

    try:
        yield
    except (BotoCoreError, ClientError) as error:
        raise OSError(str(error)) from None
