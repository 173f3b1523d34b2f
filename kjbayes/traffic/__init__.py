"""Traffic figures from counts: gaps filled, annual averages, peak hours and forecasts.

`screen`, `volumes`, `average_day`, `forecast`, `fill_gaps`, `expand`, `unusual_days` and
`annual_average` take the counts themselves, and need no fit. The rest are those of `kj.answers`.

The modules, in the order in which counts pass through them (docs/gaps.md has the formulas):

1. Input. `sources` and `fits` turn a call's argument into a `network` of `series`, one for each
   counter. `bins` joins fine bins, `levels` follows steps, and `wild_cells` masks absurd counts.
2. The expected day, or `expectation`. `stages` runs three regressions in turn: `calendar_fit`,
   `nearby_days` and `other_counters`.
3. A day's gaps. `imputation` conditions on the bins observed, and `part_days` on their sum.
   `sparse` takes their place for very low counts, and `short_counts` for very few days.
4. A year. `years` completes each `counter_year`, with `kriging` for the sum of its missing days.
5. The public calls: `fill`, `expansion`, `unusual`, `suspect_stretches`, `annual`, and
   `volume_tables` with `peak_hours`.
"""

import lazy_loader

# The public names are the imports of __init__.pyi. Each loads on first use, so that work on plain
# counts does not wait for Numba.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
