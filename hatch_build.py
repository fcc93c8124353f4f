"""Compiles the kernel's inner loops into the wheel. With no compiler, the NumPy loops are used."""

import os
import shlex
import subprocess
import sysconfig
import zlib
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

SOURCE = "common/pilotglm_common/kernel/native.c"
# No -ffast-math: it would reorder the range reduction in exp and lose its digits.
FLAGS = "-O3 -shared -fPIC -fopenmp-simd -fno-trapping-math -fno-strict-aliasing"


class NativeKernel(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        source = Path(self.root, SOURCE)
        library = source.with_name("libnative.so")
        fresh = library.with_suffix(f".{os.getpid()}.so")  # running processes keep the old one
        checksum = f"-DSOURCE_CHECKSUM={zlib.crc32(source.read_bytes())}u"
        compiler = shlex.split(os.environ.get("CC", "cc"))
        try:
            subprocess.run(
                [*compiler, *shlex.split(FLAGS), checksum, source, "-o", fresh], check=True
            )
        except (OSError, subprocess.CalledProcessError) as error:
            self.app.display_warning(f"No compiled kernel ({error}); NumPy will be used.")
            return
        fresh.replace(library)
        if version != "editable":
            platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
            build_data["artifacts"].append(f"/{library.relative_to(self.root).as_posix()}")
            build_data["pure_python"] = False
            build_data["tag"] = f"py3-none-{platform}"
