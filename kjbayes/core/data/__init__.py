"""The data that can be fitted, and the likelihood terms that they reduce to.

Start with `weighted_terms`, which states the log-likelihood. Nothing here knows a family.

What a fitter sees
    `weighted_terms` (the weights of the log-likelihood's terms), `compression` (many events as
    weights on a grid), `coverage` (days that were observed in part), `single_events` (the same,
    event by event).
The containers
    `events` and `counts`, their common `base`, and `observations` for data of either kind.
    `variation` decides whether they hold enough days to cluster by day.
Their arguments
    For events: `event_values`, `windows`, `event_exposure` and `rounding`. For counts:
    `count_values` and `labels`. For dates: `days` and `calendar`.
Faults in the data
    `checks/` (a wrong unit, a marker, hours not observed) and `screening/` (a broken counter) work
    on arrays, and the containers call them. `caveats/` takes the containers, and words the
    warnings that a result carries.
"""
