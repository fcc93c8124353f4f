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
FLAGS = "-O3 -shared -fPIC -fopenmp-simd -fno-trapping-math -fno-math-errno -fno-strict-aliasing"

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
            tag = _target()[0].replace("-", "_").replace(".", "_")
            build_data["artifacts"] += [f"/{x.relative_to(self.root).as_posix()}" for x in built]
            build_data["pure_python"] = False
            build_data["tag"] = f"py3-none-{tag}"


def _target() -> tuple[str, str]:
    """The platform that the kernel is built for, and the flags that make it so."""
    system = sysconfig.get_platform()
    if not system.startswith("macosx"):
        return system, ""
    # The interpreter's may say universal2, and only this machine's architecture is compiled.
    machine = platform.machine()
    asked = os.environ.get("MACOSX_DEPLOYMENT_TARGET") or system.split("-")[1]
    version = tuple(map(int, f"{asked}.0".split(".")[:2]))
    major, minor = max(version, (11, 0) if machine == "arm64" else (10, 15))  # aligned_alloc's
    oldest = f"{major}.{minor if major == 10 else 0}"  # since 11, pip accepts no other minor
    return f"macosx-{oldest}-{machine}", f"-arch {machine} -mmacosx-version-min={oldest}"


def _compile(folder: Path, bits: int) -> Path:
    library = folder.with_name(f"libnative-{bits}.so")
    fresh = library.with_suffix(f".{os.getpid()}.so")  # running processes keep the old one
    text = b"".join(path.read_bytes() for path in sorted(folder.glob("*.[ch]")))
    command = shlex.split(os.environ.get("CC", "cc").replace(os.sep, "/"))
    command += (
        f"{FLAGS} {WIDTHS[bits]} {_target()[1]} -DSOURCE_CHECKSUM={zlib.crc32(text)}u".split()
    )
    subprocess.run([*command, *sorted(folder.glob("*.c")), "-o", fresh], check=True)
    return fresh.replace(library)
