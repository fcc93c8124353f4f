"""Flags that several commands share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

Workers = Annotated[
    list[str] | None,
    Option(
        "--workers",
        metavar="HOST:PORT,...",
        help="Running workers. Join replicas of one shard with |.",
    ),
]
Timeout = Annotated[
    float, Option(metavar="SECONDS", help="How long a worker may stay silent or unreachable.")
]
TlsCa = Annotated[
    Path | None, Option(metavar="FILE", help="Use TLS, trusting this certificate authority.")
]
TlsCert = Annotated[Path | None, Option(metavar="FILE", help="Our certificate, for mutual TLS.")]
TlsKey = Annotated[Path | None, Option(metavar="FILE", help="Its private key.")]
TokenFile = Annotated[
    Path | None, Option(metavar="FILE", help="The workers' token; or set PILOTGLM_TOKEN.")
]
Insecure = Annotated[bool, Option("--insecure", help="Allow the token in clear off loopback.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON instead of text.")]
Exponentiate = Annotated[bool, Option("--exponentiate", help="Show odds or rate ratios.")]


def also_from_environment(name: str, metavar: str, text: str) -> Any:
    variable = f"PILOTGLM_{name.upper().replace('-', '_')}"
    return Option(f"--{name}", metavar=metavar, help=text, envvar=variable)


Encoding = Annotated[str | None, also_from_environment("encoding", "NAME", "CSV: such as cp1250.")]
Delimiter = Annotated[str | None, also_from_environment("delimiter", "CHAR", "CSV: , or ; or tab.")]
Decimal = Annotated[str | None, also_from_environment("decimal", "CHAR", "CSV: the decimal mark.")]
SkipLines = Annotated[
    int | None, also_from_environment("skip-lines", "N", "CSV: lines above the header.")
]
Na = Annotated[
    list[str] | None, also_from_environment("na", "TEXT", "CSV: also means missing. Repeatable.")
]
AsText = Annotated[
    list[str] | None,
    also_from_environment("as-text", "COLUMN", "CSV: read it just as written. Repeatable."),
]
