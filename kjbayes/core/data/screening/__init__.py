"""The search for stretches in which a counter was probably broken. Start with `search`.

What it takes and gives
    `counter` (the arrays of one counter) and `stretch` (one finding).
Daily totals
    `totals` and `season` adjust them, `steps` finds level shifts, and `limits` says how large a
    departure may be.
Within days
    `zero_runs` and `stuck`.
For users
    `table`, `plot`, and `parts` for the lanes of a sum.
"""
