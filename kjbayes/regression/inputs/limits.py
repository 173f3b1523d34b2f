"""Sizes at which a formula is refused, before its columns are built."""

# Beyond this a fit takes hours, and a column of labels is likelier than such a model.
COLUMNS = 1000
# A fit holds several copies of the design, which together take about 3 GB at this size.
DESIGN_VALUES = 60_000_000
FORMULA_CHARACTERS = 50_000
# Of brackets and calls within each other. It keeps our recursion within Python's limit.
DEPTH = 100
# A message quotes no more of a formula than this.
QUOTED_CHARACTERS = 200


def check_columns(columns: float, rows: int = 1) -> None:
    """Refuse too large a design. `columns` may be a count so far, and `rows` are distinct ones."""
    if columns > COLUMNS:
        raise ValueError(
            f"The formula has {columns:,.0f} columns or more, and the limit is {COLUMNS:,}. Check "
            "for text that should be numbers, use fewer interactions or a lower df, or fit the "
            "groups in several batches."
        )
    if columns * rows > DESIGN_VALUES:
        raise ValueError(
            f"The formula has {columns:,.0f} columns or more for {rows:,} distinct rows, and the "
            f"limit is {DESIGN_VALUES:,} values in all. Drop terms, or round the covariates so "
            "that more rows are alike."
        )


def check_covariates(values: int) -> None:
    if values > DESIGN_VALUES:
        raise ValueError(
            f"covariates has {values:,} values in the columns that are used, and the limit is "
            f"{DESIGN_VALUES:,}. Keep only the rows of the data's days, groups or events."
        )
