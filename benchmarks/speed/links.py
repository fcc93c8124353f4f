"""Rounds over a slow link: a loopback relay that adds 100 ms to every round trip."""

import asyncio
import contextlib
import threading
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.document import table
from benchmarks.speed import measure
from benchmarks.speed.workloads import NARROW, Workload
from pilotglm.demo.processes import running_workers

_ONE_WAY_SECONDS = 0.05
_METHODS: dict[str, dict[str, Any]] = {
    "two rounds": {},
    "`--max-rounds 25`": {"max_rounds": 25},
    # With the least pilot, so that it does not pay for rows that it has no use for.
    "Newton from zero slopes": {"method": "global", "sampling": "simple", "pilot_size": 200},
}


def slow_links(folder: Path, write: bool) -> str:
    rows = []
    for workload in (Workload("small", 1_000_000), NARROW):
        with running_workers(
            [[file, "--threads", 1] for file in workload.files(folder)]
        ) as workers:
            exact = measure.fit(workload, workers, max_rounds=25)
            with _relays([each.address for each in workers]) as relayed:
                for name, options in _METHODS.items():
                    runs = (
                        measure.timed(partial(measure.fit, workload, relayed, **options))
                        for _ in range(3)
                    )
                    seconds, fit = min(runs, key=lambda run: run[0])
                    gap = measure.distance(fit.coefficients, exact)
                    rows.append(
                        [
                            f"{workload.rows // 10**6}M",
                            name,
                            fit.rounds,
                            f"{seconds:.2f}",
                            f"{gap:.1g}",
                        ]
                    )
    return table(["Rows", "Method", "Rounds", "Seconds", "Distance from the MLE (SE)"], rows)


@contextlib.contextmanager
def _relays(addresses: list[str]) -> Iterator[list[str]]:
    loop = asyncio.new_event_loop()
    servers = [
        loop.run_until_complete(asyncio.start_server(partial(_relay, address), "127.0.0.1"))
        for address in addresses
    ]
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    try:
        yield [f"127.0.0.1:{server.sockets[0].getsockname()[1]}" for server in servers]
    finally:
        time.sleep(6 * _ONE_WAY_SECONDS)  # for the last connections to close
        for server in servers:
            loop.call_soon_threadsafe(server.close)
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


async def _relay(address: str, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    far_reader, far_writer = await asyncio.open_connection(*address.split(":"))
    await asyncio.gather(_delay(reader, far_writer), _delay(far_reader, writer))


async def _delay(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    """Latency alone: data is not held up by the data before it."""
    loop = asyncio.get_running_loop()
    with contextlib.suppress(ConnectionError):
        while data := await reader.read(1 << 20):
            loop.call_later(
                _ONE_WAY_SECONDS, lambda chunk: writer.is_closing() or writer.write(chunk), data
            )
    loop.call_later(_ONE_WAY_SECONDS, writer.close)
