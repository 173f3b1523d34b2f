"""Record the seeded result of every public call, to show that a change alters no number.

    python -m tests.snapshot record FOLDER [PART ...]    before the change
    python -m tests.snapshot compare FOLDER [PART ...]   after it

Numbers must agree to the last bit, so both runs need the same machine and libraries. Text that
differs only in its words is listed, and does not fail.
"""

import argparse
import contextlib
import json
import sys
import tempfile
import time
import warnings
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt

from tests.snapshot.calls import PARTS
from tests.snapshot.flatten import differences, flatten


def results_of(part):
    results = {}

    def record(name, function, *arguments, **options):
        """Make one call, keep its result or error with its warnings, and return the result."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            try:
                result = function(*arguments, **options)
            except (ValueError, TypeError, KeyError) as error:
                result = error
            results.update(flatten(result, name))
        messages = [str(item.message) for item in caught if issubclass(item.category, UserWarning)]
        results.update(flatten(messages, f"{name}.warnings"))
        plt.close("all")
        return result

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        PARTS[part](record)
    return results


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["record", "compare"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", choices=list(PARTS), help="by default, all")
    args = parser.parse_args()
    matplotlib.use("agg")
    args.folder.mkdir(parents=True, exist_ok=True)

    failed = False
    for part in args.parts or PARTS:
        start = time.process_time()
        results = results_of(part)
        line = f"{part}: {len(results):,} values in {time.process_time() - start:.0f} CPU seconds"
        path = args.folder / f"{part}.json"
        if args.action == "record":
            path.write_text(json.dumps(results, indent=0))
            print(line, flush=True)
            continue
        changed, reworded = differences(json.loads(path.read_text()), results)
        print(f"{line}, {len(changed)} changed and {len(reworded)} reworded")
        for label, entries in [("reworded", reworded), ("CHANGED", changed)]:
            for entry in entries[:15]:
                print(f"  {label} {entry}", flush=True)
        failed = failed or bool(changed)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
