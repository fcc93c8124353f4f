"""Files in which a quote inside quotes is written \\", as Spark, MySQL and R's write.table do."""

import mmap
import re
from collections.abc import Callable
from pathlib import Path

_BODIES = {"doubled": rb'(?:[^"]++|"")*+', "escaped": rb'(?:[^"\\]++|\\.|"")*+'}


def double_escaped_quotes(text: Path, delimiter: str | None, check: Callable[[], None]) -> None:
    """Rewrites them as "", but only if that mends quoting that is broken: "C:\\dir\\" is sound."""
    if not text.stat().st_size:
        return
    ends = re.escape((delimiter or ",;\t|").encode()) + rb"\r\n"
    draft = text.with_suffix(".requoted")
    with text.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        if data.find(b'\\"') < 0:
            return
        cells = {
            name: re.compile(rb'(?<![^%s]) *+"(%s)(" *+(?=[%s]))?' % (ends, body, ends), re.DOTALL)
            for name, body in _BODIES.items()
        }

        def broken(name: str) -> int:
            check()
            return sum(cell.start(2) < 0 for cell in cells[name].finditer(data))

        if (doubled := broken("doubled")) == 0 or broken("escaped") >= doubled:
            return
        with draft.open("wb") as out:
            done = 0
            for start, stop in (cell.span(1) for cell in cells["escaped"].finditer(data)):
                if data.find(b"\\", start, stop) >= 0:
                    out.writelines(
                        data[i : min(i + (1 << 20), start)] for i in range(done, start, 1 << 20)
                    )
                    out.write(re.sub(rb'\\([\\"])', _unescaped, data[start : (done := stop)]))
            out.writelines(data[i : i + (1 << 20)] for i in range(done, len(data), 1 << 20))
    draft.replace(text)


def _unescaped(found: re.Match[bytes]) -> bytes:
    """A doubled backslash stays, as it does in a sibling file that has no quote to escape."""
    return b'""' if found[1] == b'"' else found[0]
