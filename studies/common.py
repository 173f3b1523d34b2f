"""What the studies share: their command line, and where results go."""

import argparse
from pathlib import Path

import pandas as pd

RESULTS = Path(__file__).parent / "results"


def settings(description: str | None, *, quick: int, full: int) -> argparse.Namespace:
    """Parse the command line. A full run writes to `RESULTS`, and a quick one only prints."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--full", action="store_true", help=f"{full} replicates, not {quick}")
    parser.add_argument("--replicates", type=int, help="any other number")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, help="folder for tables and plots")
    args = parser.parse_args()
    args.replicates = args.replicates or (full if args.full else quick)
    args.out = args.out or (RESULTS if args.full else None)
    return args


def report(table: pd.DataFrame, name: str, out: Path | None) -> None:
    print(table.to_string(index=False, float_format="{:.4g}".format), flush=True)
    if out is not None:
        out.mkdir(parents=True, exist_ok=True)
        table.to_csv(out / f"{name}.csv", index=False, float_format="%.5g")
