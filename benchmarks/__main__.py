"""python -m benchmarks [PART ...]. Needs Linux, two cores, wrk, nginx and curl."""

import argparse
import platform
import re
import resource
import sys
import tempfile
from pathlib import Path

import pytest

from benchmarks import console, fairness, footprint, greed, links, lists, policies, rates, readers
from benchmarks.rig import Rig

PARTS = {
    "rates": rates.run,
    "growth": rates.growth,
    "separate-tokens": rates.separate_tokens,
    "readers": readers.run,
    "lists": lists.run,
    "slow-link": links.slow_link,
    "compression": links.compression,
    "policies": policies.run,
    "start-up": footprint.start_up,
    "streams": footprint.streams,
    "waits": fairness.waits,
    "greed": greed.run,
    "download": fairness.download,
    "console": console.run,
    "soak": footprint.soak,
}

parser = argparse.ArgumentParser(prog="python -m benchmarks")
parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)} (default: all but soak)")
parser.add_argument("--rounds", type=int, default=9)
parser.add_argument(
    "--rows", default="", metavar="TEXT", help="of `rates` and `separate-tokens`, only the rows with this in their name"
)
parser.add_argument("--seconds", type=int, default=1, help="of each measurement with wrk")
options = parser.parse_args()
if unknown := set(options.parts) - set(PARTS):
    parser.error(f"there is no part {unknown.pop()}")

resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
print(f"{processor[1] if processor else platform.machine()}, Python {platform.python_version()}")
try:
    with tempfile.TemporaryDirectory(prefix="gatekeeper-bench-") as folder, Rig(folder) as rig:
        for name in options.parts or [name for name in PARTS if name != "soak"]:
            print(f"\n## {name}\n", flush=True)
            PARTS[name](rig, options)
except pytest.skip.Exception as missing:  # how the tests' helpers say that a program is not installed
    sys.exit(missing.msg)
