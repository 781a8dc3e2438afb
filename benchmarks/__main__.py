"""Run a study from the project's root, and write its tables into docs.

python -m benchmarks GROUP STUDY [the study's own arguments, or --help]
"""

import argparse
import runpy
import sys

STUDIES = {
    "speed": [
        "peers",
        "cliffs",
        "analyses",
        "networks",
        "multiscale",
        "latent",
        "sweep",
    ],
    "calibration": [
        "correct",
        "flaws",
        "panels",
        "errors",
        "dynamics",
        "rivals",
        "verdicts",
        "terms",
        "aggregates",
        "latent",
        "latent_groups",
        "local",
        "moments",
        "groups",
        "group_impacts",
        "predictions",
        "networks",
        "hausman",
        "common_factor",
    ],
    "replication": ["papers", "agreement", "outcomes", "neighbours"],
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    groups = parser.add_subparsers(dest="group", required=True)
    for group, studies in STUDIES.items():
        choice = groups.add_parser(group, help=", ".join(studies))
        choice.add_argument("study", choices=studies)
    chosen = parser.parse_args(sys.argv[1:3])
    del sys.argv[1:3]
    module = f"benchmarks.{chosen.group}.{chosen.study}"
    runpy.run_module(module, run_name="__main__", alter_sys=True)
