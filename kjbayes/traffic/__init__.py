"""What a traffic office asks of counts, and answers from a posterior about the average day.

`screen`, `volumes`, `average_day`, `forecast`, `fill_gaps`, `expand`, `unusual_days` and
`annual_average` take the counts themselves, and need no fit. The rest are those of `kj.answers`.
"""

import lazy_loader

# The public names are the imports of __init__.pyi. Each loads on first use, so that work on plain
# counts does not wait for Numba.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
