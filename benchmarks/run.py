"""`make bench`: prftps beside its peers and earlier releases. Name some parts to run only those."""

import importlib
import os
import platform
import sys

from measuring import TARGETS, table

# Imported by name, since every process that a benchmark spawns imports this file again.
PARTS = {
    "averages": ("short", "long", "million", "checkpoints", "idle", "delay"),
    "training": ("flower",),
    "simulations": ("simulation",),
    "fits": ("logistic",),
    "whole_runs": ("start", "thousand", "wide", "study", "hospitals"),
    "simulated_time": ("simulated",),
    "loading": ("loading",),
    "unused_tolerance": ("tolerance",),
    "regressions": ("release",),
}

if __name__ == "__main__":
    if "PRFTPS_BENCH_ISOLATED" not in os.environ:
        # MPyC and MPI listen on every interface, so everything runs where there is only loopback.
        inside = ["sh", "-c", 'ip link set lo up && exec "$@"', "sh", sys.executable, *sys.argv]
        os.execvpe(
            "unshare",
            ["unshare", "--map-root-user", "--net", *inside],
            os.environ
            | dict.fromkeys(("PRFTPS_BENCH_ISOLATED", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), "1"),
        )
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    modules = {part: module for module, parts in PARTS.items() for part in parts}
    for part in sys.argv[1:] or modules:
        getattr(importlib.import_module(modules[part]), part)()
    table("Targets", ("work", "target", "measured", ""), TARGETS)
