"""Run benchmarks, each in a process of its own: `python -m analysis.benchmarks [NAME ...]`."""

import subprocess
import sys

from analysis.inputs import PROJECT

NAMES = (
    "speed",
    "scaling",
    "likelihood",
    "filling",
    "parallel",
    "widths",
    "wide",
    "series",
    "sizes",
    "limits",
)

for name in sys.argv[1:] or NAMES:
    if name not in NAMES:
        sys.exit(f"Choose from: {', '.join(NAMES)}.")
    print(f"## {name}\n", flush=True)
    subprocess.run(
        [sys.executable, "-W", "ignore", "-m", f"analysis.benchmarks.{name}"],
        cwd=PROJECT,
        check=True,
    )
