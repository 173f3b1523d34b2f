"""`kjbayes inspect`: what is understood of a file."""

import sys
from argparse import Namespace

import kjbayes as kj
from kjbayes.cli.console import Console
from kjbayes.cli.sources import files_in
from kjbayes.reading.flags import reading_keywords


def run(args: Namespace, console: Console) -> None:
    data = kj.read(files_in(args.files), **reading_keywords(args))
    record = {
        "kind": type(data).__name__,
        "n": data.n,
        "days": data.n_days,
        "unit": data.unit,
        "histogram": data.histogram().tolist(),
        "report": data.report.to_dict(),
    }
    # The console drops the warnings from a description. Sent to a file, it should keep them.
    description = data if sys.stdout.isatty() else repr(data)
    console.result(record, description)
