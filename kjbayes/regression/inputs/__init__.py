"""From data, covariates and a formula to rows and a design matrix.

Start with `dataset`, which joins the three, and `design`, which gives the matrix that is fitted.

the data
    `rows`: a row for each day of counts, or for each event
the covariates
    `covariates`, with `labels` (which columns name the rows), `alignment` (tables with a row for
    each event) and `values` (numbers or categories)
the formula, from text to columns
    `syntax` parses it into the trees of `expressions`, and `formula` expands its terms.
    `evaluation` and `transforms` work out their values, and `terms` codes them as columns.
    `formulae_internals` is all that we use of the formulae package, and `limits` bounds the sizes.
saved files
    `storage`, with `keys` (of a dict of data) and `format_2` (files that hold only the text)
"""
