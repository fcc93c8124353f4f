"""Compiles the kernel's inner loops into the wheel. With no compiler, the NumPy loops are used."""

import os
import platform
import shlex
import subprocess
import sysconfig
import zlib
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

SOURCES = "common/pilotglm_common/kernel/c"
# No -ffast-math: it would reorder the range reduction in exp and lose its digits.
FLAGS = "-O3 -shared -fPIC -fopenmp-simd -fno-trapping-math -fno-strict-aliasing"

# A build for each width of vector, in bits. The kernel loads the widest that the processor runs.
WIDTHS = {128: ""}
if platform.machine().lower() in ("x86_64", "amd64"):
    WIDTHS[256] = "-mavx2 -mfma"
    WIDTHS[512] = "-mavx512f -mavx512vl -mavx512dq -mavx512bw -mfma"


class NativeKernel(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        try:
            built = [_compile(Path(self.root, SOURCES), bits) for bits in WIDTHS]
        except (OSError, subprocess.CalledProcessError) as error:
            self.app.display_warning(f"No compiled kernel ({error}); NumPy will be used.")
            return
        if version != "editable":
            tag = sysconfig.get_platform().replace("-", "_").replace(".", "_")
            build_data["artifacts"] += [f"/{x.relative_to(self.root).as_posix()}" for x in built]
            build_data["pure_python"] = False
            build_data["tag"] = f"py3-none-{tag}"


def _compile(folder: Path, bits: int) -> Path:
    library = folder.with_name(f"libnative-{bits}.so")
    fresh = library.with_suffix(f".{os.getpid()}.so")  # running processes keep the old one
    text = b"".join(path.read_bytes() for path in sorted(folder.glob("*.[ch]")))
    command = shlex.split(
        f"{os.environ.get('CC', 'cc')} {FLAGS} {WIDTHS[bits]} -DSOURCE_CHECKSUM={zlib.crc32(text)}u"
    )
    subprocess.run([*command, *sorted(folder.glob("*.c")), "-o", fresh], check=True)
    return fresh.replace(library)
