"""How often "auto" says that no peak is supported: in uniform angles, and in real peaks."""

from typing import Any

import numpy as np
import pandas as pd

import kjbayes as kj
from kjbayes.core.results.uniform import uniform_problems
from kjbayes.utils.alerts import collecting
from kjbayes.utils.progress import progress
from kjbayes.utils.units import TAU
from studies.common import report, settings

# Events, and the concentration of their von Mises distribution. At 0 it is the uniform.
CASES = ((30, 0), (30, 1), (30, 2), (100, 0), (1000, 0))
# Flat data mix slowly, and a longer run would hardly change the score.
_ONE_RUN: dict[str, Any] = {"draws": 250, "chains": 2, "target_accept": 0.9, "progressbar": False}


def share_with_caveat(events: int, kappa: int, replicates: int, seed: int) -> float:
    caveats = []
    for replicate in progress(range(replicates), f"n = {events}, κ = {kappa}"):
        rng = np.random.default_rng([seed, events, kappa, replicate])
        angles = rng.vonmises(rng.uniform(0, TAU), kappa, events) % TAU
        with collecting():
            posterior = kj.sample(angles, "auto", seed=replicate, **_ONE_RUN)
        caveats.append(bool(uniform_problems(posterior)))
    return float(np.mean(caveats))


def main() -> None:
    args = settings(__doc__, quick=3, full=20)
    rows = []
    for events, kappa in CASES:
        share = share_with_caveat(events, kappa, args.replicates, args.seed)
        print(f"{events} events, κ = {kappa}: a caveat in {share:.0%}", flush=True)
        rows.append({"events": events, "kappa": kappa, "fits": args.replicates, "caveat": share})
    report(pd.DataFrame(rows), "uniform", args.out)


if __name__ == "__main__":
    main()
