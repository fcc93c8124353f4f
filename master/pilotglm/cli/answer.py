"""`pilotglm answer`: a site's turn in an exchange."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pilotglm.cli.terminal import say
from pilotglm.options import MEMORY_HELP, MIN_CELL_HELP, MIN_SUBCELL_HELP, THREADS_HELP, check_whole
from pilotglm_common.errors import DataError, UsageError
from pilotglm_common.message_text import printable, size
from pilotglm_common.settings import DEFAULT_MEMORY, DEFAULT_MIN_CELL, parse_size
from pilotglm_worker.reading.text.options import TextOptions


def answer(
    request: Annotated[
        Path, Argument(metavar="REQUEST.json", help="The request that the analyst sent you.")
    ],
    data: Annotated[
        list[str], Option(metavar="PATH...", help="The files, folders or URLs that hold your rows.")
    ],
    out: Annotated[
        Path,
        Option(metavar="REPLY.json", help="Where to write the reply, for you to read and send."),
    ],
    min_cell: Annotated[
        int, Option(metavar="N", help=MIN_CELL_HELP, show_default=False)
    ] = DEFAULT_MIN_CELL,
    columns: Annotated[
        str | None, Option(metavar="A,B,...", help="Allow the analyst to use only these columns.")
    ] = None,
    memory: Annotated[str, Option(metavar="SIZE", help=MEMORY_HELP)] = DEFAULT_MEMORY,
    threads: Annotated[int | None, Option(metavar="N", help=THREADS_HELP)] = None,
    min_subcell: Annotated[int | None, Option(metavar="N", help=MIN_SUBCELL_HELP)] = None,
    *,
    reading: TextOptions,
) -> None:
    """Answer an analyst's request from your own data. It writes a file, and sends nothing."""
    from pilotglm.display import plain_words
    from pilotglm_common.wire.documents import files
    from pilotglm_worker.policy.answering import answer_to
    from pilotglm_worker.policy.guarded_worker import GuardedWorker
    from pilotglm_worker.policy.limits import Limits
    from pilotglm_worker.policy.refusal import RefusalError
    from pilotglm_worker.reading.shard import Shard, check_served
    from pilotglm_worker.scanning.resources import scanner_within_limits
    from pilotglm_worker.writing.atomic import check_not_input, check_writable, replacing

    check_whole("min-cell", min_cell, 1)
    check_whole("min-subcell", min_subcell, 1)
    check_whole("threads", threads, 1)
    check_writable(out)
    check_not_input(out, [request, *data])
    document = files.read_document(request, files.REQUEST, files.REQUEST_BYTES)
    address, asked = files.address_of(document, request), files.request_of(document, request)
    print("\n".join(map(printable, plain_words.asked(address, asked))), flush=True)

    served = None if columns is None else {name.strip() for name in columns.split(",")} - {""}
    shard, warnings = Shard(data, served=served, text=reading), list[str]()
    check_served(served, [] if served is None else [shard.snapshot()])
    scanner, _ = scanner_within_limits(parse_size(memory), threads)
    limits, smallest = Limits.of(min_cell, min_subcell), list[str]()
    worker = GuardedWorker(
        shard, scanner, limits, warnings.append, lambda x: smallest.append(x.described)
    )
    try:
        found = answer_to(asked, worker)
    except RefusalError as error:
        print(flush=True)
        if error.detail != str(error):
            say("For you alone", error.detail)
        raise DataError(f"No reply was written. You may tell the analyst: {error}") from None
    finally:
        scanner.close()

    text = (files.readable(files.reply_document(document, found)) + "\n").encode()
    if len(text) > (most := files.most_reply_bytes(asked)):
        raise UsageError(
            f"The reply would take {size(len(text))}, and the limit is {size(most)}. Ask the "
            "analyst for a smaller model."
        )
    with replacing(out) as draft:
        draft.write_bytes(text)
    print("\n".join(map(printable, plain_words.leaving(asked, found, smallest))), end="\n\n")
    print(
        printable(f"Wrote {out} ({size(len(text))}). Read it, and send it if you agree."),
        flush=True,
    )
    for warning in warnings:
        say("Warning", warning)
