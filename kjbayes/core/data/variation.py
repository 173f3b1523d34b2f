"""Whether data hold enough to be fitted, and enough days for inference clustered by day."""

from kjbayes.core.data.observations import Observations

#: Clustering by day is refused with fewer days than this.
FEWEST_DAYS = 5
#: From so many days on, it is the default.
ENOUGH_DAYS = 10


def check_not_empty(data: Observations) -> None:
    if not data.n:
        raise ValueError(
            "The data are empty: nothing was seen, so there is nothing to fit. A place that saw "
            "nothing can be one of the groups in kj.regress."
        )


def chosen_variation(data: Observations, variation: str | None) -> str:
    """The argument `variation`, checked: "days" to cluster by day, or else "none"."""
    check_not_empty(data)
    if variation not in (None, "auto", "days", "none"):
        raise ValueError(f"variation={variation!r} is not known. Use 'days', 'none' or 'auto'.")
    if variation == "days" and data.n_days < FEWEST_DAYS:
        raise ValueError(
            f"variation='days' needs at least {FEWEST_DAYS} days, as datetimes or rows of counts, "
            f"and these data have {data.n_days}. Use variation='none'."
        )
    if variation in (None, "auto"):
        return "days" if data.n_days >= ENOUGH_DAYS else "none"
    return variation
