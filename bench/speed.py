"""Each workload beside its rivals, with answers checked, on whatever device JAX finds.

    python bench/speed.py [workload ...] [--data FOLDER] [--release COMMIT]

Run it in a clone, on an otherwise idle machine. Every workload gets a new process with an empty
cache. Some need the data of docs/real-data.md; the earlier release that some are set against
comes from git.
"""

import argparse
import importlib
import os
import subprocess
import sys

from workloads import analyses, kernels, questions, roofline, sweeps
from workloads.timing import run_part

WORKLOADS = {
    name: getattr(module, name)
    for module, names in (
        (kernels, "grid wide band steps"),
        (roofline, "roofline"),
        (questions, "refits dense largest"),
        (analyses, "pension pension_mean startup report censored reading"),
        (sweeps, "replications starts resampling"),
        (analyses, "frontier million ten_million"),
    )
    for name in names.split()
}


def workload(name, folder):
    WORKLOADS[name](folder or None)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=f"of {', '.join(WORKLOADS)}; by default all")
    parser.add_argument("--data")
    parser.add_argument("--release", default="eaec1a9")
    parser.add_argument("--races", default="3", help="how often to repeat whole processes")
    args = parser.parse_args()
    os.environ.update(RELEASE=args.release, RACES=args.races)
    folder, failed = os.path.abspath(args.data) if args.data else "", []
    for name in args.workloads or WORKLOADS:
        try:
            print(name, run_part(workload, name, folder)[1], sep="\n", flush=True)
        except subprocess.CalledProcessError as error:
            print(name, error.stdout, sep="\n", flush=True)
            failed.append(name)
    if failed:
        sys.exit(f"These failed: {', '.join(failed)}.")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--part"]:
        module, function = sys.argv[2].split(":")
        getattr(importlib.import_module(module), function)(*sys.argv[3:])
    else:
        main()
