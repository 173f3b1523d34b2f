"""Camera traps: a table of observations and one of deployments, as events by station.

A *deployment* is one spell in which a camera ran. A *station* is one spot, with any number of
deployments, and its *effort* is the time for which any of them was active. `api.py` has
`read_sightings`, which takes these steps in order:

open the tables
    `package` (Camtrap DP), `tables`, `standards` (what each standard calls its columns)
read the deployments
    `deployments`, with `columns` and `spans` (dates and breaks) and `faults` (failures, clocks)
name the stations
    `stations`, with `sites` and `coordinates`; `link` joins the two tables
read the observations
    `observations`, with `species` and `event_rows`
check and cut
    `clock` (UTC offsets), `effort` (cameras that may have stopped), `period`
thin to independent sightings
    `result`
"""
