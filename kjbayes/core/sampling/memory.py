"""Whether a run's draws will fit in memory. nutpie aborts the process where they do not."""

import os

# A draw of three parameters measures 400 bytes. Each parameter is copied several times.
_BYTES_A_DRAW = 400
_BYTES_A_PARAMETER = 48
_BYTES_A_DAY = 8
# The libraries and the results made from the draws need the rest.
_USABLE_SHARE = 0.6
_ASSUMED_BYTES = 16e9


def check_memory(draws: int, chains: int, tune: int, parameters: int = 8, days: int = 0) -> None:
    """`days` is the number of days that are scored at each draw."""
    bytes_a_draw = _BYTES_A_DRAW + _BYTES_A_PARAMETER * parameters + _BYTES_A_DAY * days
    needed = int(chains) * (int(draws) + int(tune)) * bytes_a_draw
    usable = _USABLE_SHARE * _memory()
    if needed > usable:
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
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    # An unlimited cap is -1.
    return min([physical, *(cap for cap in caps if cap > 0)])
