"""`kjbayes compare`: families and numbers of components, ranked."""

from argparse import Namespace

import kjbayes as kj
from kjbayes.cli.console import Console, records
from kjbayes.cli.parser import sampling_keywords
from kjbayes.cli.sources import files_in
from kjbayes.reading.flags import reading_keywords
from kjbayes.report.fit import comparison_figure
from kjbayes.utils.files import write_bytes, write_csv

_DEFAULT_SIZES = range(1, 7)


def run(args: Namespace, console: Console) -> None:
    data = kj.read(files_in(args.files, args.out), **reading_keywords(args))
    console.show(data)

    size_lists = args.components or [_DEFAULT_SIZES]
    sizes = [size for size_list in size_lists for size in size_list]
    table = kj.rank(
        data,
        sizes,
        families=args.families,
        criterion=args.criterion,
        folds=args.folds,
        **sampling_keywords(args),
    )
    record = {"comparison": records(table, "model"), "notes": table.attrs["notes"]}
    console.result(record, table)

    if args.out is not None:
        write_csv(table.reset_index(names="model"), args.out / "comparison.csv")
        write_bytes(args.out / "comparison.png", comparison_figure(table).png)
