"""How NUTS is run, and how many effective draws a run must give."""

from typing import NamedTuple

#: The advice of Vehtari and others (2021, Bayesian Analysis 16) for four chains.
LEAST_ESS = 400


class SamplerSettings(NamedTuple):
    """How NUTS is run. Each chain keeps `draws` of `draws` × `thin` transitions."""

    draws: int
    chains: int
    tune: int
    thin: int
    target_accept: float
