"""Loopback relays that delay all bytes by some seconds in each direction."""

import asyncio
import contextlib
import threading
import time
from collections.abc import Iterator
from functools import partial


@contextlib.contextmanager
def relays(addresses: list[str], one_way: float) -> Iterator[list[str]]:
    loop = asyncio.new_event_loop()
    servers = [
        loop.run_until_complete(
            asyncio.start_server(partial(_relay, address, one_way), "127.0.0.1")
        )
        for address in addresses
    ]
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    try:
        yield [f"127.0.0.1:{server.sockets[0].getsockname()[1]}" for server in servers]
    finally:
        time.sleep(6 * one_way)  # for the last connections to close
        for server in servers:
            loop.call_soon_threadsafe(server.close)
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


async def _relay(
    address: str, one_way: float, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
) -> None:
    far_reader, far_writer = await asyncio.open_connection(*address.split(":"))
    await asyncio.gather(_delay(reader, far_writer, one_way), _delay(far_reader, writer, one_way))


async def _delay(
    reader: asyncio.StreamReader, writer: asyncio.StreamWriter, one_way: float
) -> None:
    """Latency alone: data is not held up by the data before it."""
    loop = asyncio.get_running_loop()
    with contextlib.suppress(ConnectionError):
        while data := await reader.read(1 << 20):
            loop.call_later(one_way, lambda chunk: writer.is_closing() or writer.write(chunk), data)
    loop.call_later(one_way, writer.close)
