"""Numbers of things, as messages give them."""


def number_of(count: int, noun: str) -> str:
    """Such as "1 day" or "1,200 days"."""
    return f"{count:,} {noun}s" if count > 1 else f"{count:,} {noun}"
