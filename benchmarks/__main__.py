"""Print the benchmark table in Markdown."""

import argparse
from importlib import import_module

from benchmarks.measuring import Row

PARTS = (
    "peer",
    "sampling",
    "start_up",
    "reading",
    "sightings",
    "regression",
    "counters",
    "answers",
    "volumes",
    "user_models",
    "hand_over",
    "comparison",
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=PARTS, help="by default, all")
    parts = parser.parse_args().parts or PARTS
    print("| " + " | ".join(Row._fields) + " |\n" + "|---" * len(Row._fields) + "|")
    for part in parts:
        for row in import_module(f"benchmarks.{part}").rows():
            print("| " + " | ".join([*row[:-1], "yes" if row.met else "**no**"]) + " |", flush=True)
