"""Runs a `pilotglm` command that ends when its standard input does.

The parent holds the other end of that pipe, so this ends with it, even if it is killed.
"""

import os
import runpy
import threading


def _end_with(pipe: int) -> None:
    while os.read(pipe, 1):
        pass
    os._exit(1)


if __name__ == "__main__":
    own = os.dup(0)
    # On Windows, a read that waits on standard input blocks the loading of libraries.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    threading.Thread(target=_end_with, args=[own], daemon=True).start()
    runpy.run_module("pilotglm", run_name="__main__")
