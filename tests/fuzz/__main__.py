"""python -m tests.fuzz [TARGET ...]. Atheris steers by coverage, and each target gets a process of its own."""

import argparse
import random
import re
import subprocess
import sys
import traceback
from contextlib import redirect_stderr
from io import StringIO
from pathlib import Path

import atheris

with redirect_stderr(StringIO()), atheris.instrument_imports(include=["gatekeeper"]):  # it names each module
    from tests.fuzz.targets import all_targets

    TARGETS = all_targets()

KEPT = Path("build/fuzz")  # the inputs that reached new code, for the next run to go on from
FINDINGS = KEPT / "findings"
LONGEST = 8192
SLOW_SECONDS = 20


def fuzz(name, seconds):
    """Goes on after a finding, and keeps the shortest input for each place at which one was raised."""
    target, corpus = TARGETS[name], KEPT / name

    def check(data):
        try:
            target.check(data)
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            kept = FINDINGS / f"{name}-{type(error).__name__}-{Path(place.filename).stem}-{place.lineno}"
            if not kept.exists() or len(data) < kept.stat().st_size:
                kept.write_bytes(data)

    def mutate(data, longest, seed):
        return (target.changed(data, random.Random(seed)) if seed % 3 else atheris.Mutate(data, longest))[:longest]

    corpus.mkdir(exist_ok=True)
    for number, seed in enumerate(target.seeds):
        (corpus / f"seed-{number}").write_bytes(seed)
    limits = f"-max_total_time={seconds} -max_len={LONGEST} -timeout={SLOW_SECONDS} -artifact_prefix={FINDINGS}/{name}-"
    atheris.Setup([name, str(corpus), *limits.split()], check, custom_mutator=mutate)
    atheris.Fuzz()


def fuzz_each(names, seconds):
    failed = False
    for name in names:
        for earlier in FINDINGS.glob(f"{name}-*"):  # tried again, and a finding again unless it has been mended
            earlier.replace(KEPT / name / earlier.name)
        command = [sys.executable, "-m", __package__, name, "--here", f"--seconds={max(1, seconds // len(names))}"]
        log = subprocess.run(command, capture_output=True, text=True, errors="replace").stderr
        done, findings = re.search(r"Done (\d+) runs", log), sorted(FINDINGS.glob(f"{name}-*"))
        print(
            f"{name}: {int(done[1]):,} inputs" if done else f"{name}:\n{log[-2000:]}", *findings, sep="\n  ", flush=True
        )
        failed |= bool(findings) or not done
    return failed


parser = argparse.ArgumentParser(prog="python -m tests.fuzz")
parser.add_argument("targets", nargs="*", metavar="TARGET", help=f"of {', '.join(TARGETS)} (default: all)")
parser.add_argument("--seconds", type=int, default=1200, help="for all of them together")
parser.add_argument("--replay", type=Path, metavar="FINDING", help="show its traceback")
parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
options = parser.parse_args()
if unknown := set(options.targets) - set(TARGETS):
    parser.error(f"there is no target {unknown.pop()}")
FINDINGS.mkdir(parents=True, exist_ok=True)
if options.replay:
    TARGETS[options.replay.name.partition("-")[0]].check(options.replay.read_bytes())
elif options.here:
    fuzz(options.targets[0], options.seconds)
else:
    sys.exit(fuzz_each(options.targets or list(TARGETS), options.seconds))
