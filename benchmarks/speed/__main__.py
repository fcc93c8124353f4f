"""Measures everything in docs/performance.md. Run it on an otherwise idle machine."""

import argparse
from pathlib import Path

from benchmarks.document import ROOT, publish
from benchmarks.speed import (
    analyses,
    cox,
    evaluation,
    families,
    groups,
    growth,
    links,
    memory,
    on_spark,
    outcomes,
    paths,
    peers,
    release,
    scale,
    smooths,
    stores,
    workers,
)

SECTIONS = {
    "peers": peers.compare,
    "release": release.against_release,
    "families": families.against_logit,
    "outcomes": outcomes.against_peers,
    "cox": cox.against_peers,
    "groups": groups.against_peers,
    "absorbed": groups.absorbed,
    "smooths": smooths.against_peers,
    "anova": analyses.anova,
    "paths": paths.against_glum,
    "evaluation": evaluation.against_a_fit,
    "cores": workers.cores,
    "warm": workers.warm,
    "analyses": analyses.costs,
    "growth": growth.growth,
    "memory": memory.peaks,
    "rows": scale.rows,
    "coefficients": scale.coefficients,
    "workers": scale.workers,
    "links": links.slow_links,
    "stores": stores.small_files,
    "spark": on_spark.against_mllib,
    "partitions": on_spark.partitions,
}

parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
parser.add_argument("sections", nargs="*", help=f"some of {', '.join(SECTIONS)}; default: all")
parser.add_argument(
    "--data", type=Path, default=ROOT / "build" / "data", help="holds 30 GB of shards"
)
parser.add_argument("--write", action="store_true", help="update the docs")
options = parser.parse_args()
if unknown := set(options.sections) - SECTIONS.keys():
    parser.error(f"no such section: {', '.join(unknown)}")
for name in options.sections or SECTIONS:
    publish(
        "performance.md", name, SECTIONS[name](options.data.resolve(), options.write), options.write
    )
