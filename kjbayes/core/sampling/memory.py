"""Whether a run's draws will fit in memory. nutpie aborts the process where they do not."""

import os

# A draw of three parameters measures 400 bytes. Each parameter is copied several times.
_BYTES_A_DRAW, _BYTES_A_PARAMETER, _BYTES_A_DAY = 400, 48, 8
# The libraries and the results made from the draws need the rest.
_USABLE_SHARE = 0.6
_ASSUMED_BYTES = 16e9


def check_memory(draws: int, chains: int, tune: int, parameters: int = 8, days: int = 0) -> None:
    """`days` is the number of days that are scored at each draw."""
    each = _BYTES_A_DRAW + _BYTES_A_PARAMETER * parameters + _BYTES_A_DAY * days
    needed = int(chains) * (int(draws) + int(tune)) * each
    if needed > (usable := _USABLE_SHARE * _memory()):
        name = "tune" if tune > draws else "draws"
        raise ValueError(
            f"{name}={max(draws, tune):,} with chains={chains:,} needs about {needed / 1e9:,.1f} "
            f"GB, over the limit of {usable / 1e9:.1f} GB that this process can spare. Use fewer: "
            "a few thousand draws in all are enough for most intervals."
        )


def _memory() -> float:
    """Bytes in the machine, or fewer if the process is capped."""
    try:
        import resource
    except ImportError:  # Windows
        return _ASSUMED_BYTES
    caps = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min(
        [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *(x for x in caps if x > 0)]
    )
