"""Reference values, plain formulas and small examples that several test files share."""

import warnings
from contextlib import contextmanager

import numpy as np
import pytest
from scipy import special

import kjbayes as kj
from kjbayes.core.families import FAMILIES

TAU = 2 * np.pi
HOUR = TAU / 24

# From the expected Fisher information at the published fit, with n = 1,121,262.
FISHER = {
    "mu": [0.00613, 0.00500],
    "rho": [0.00169, 0.00339],
    "lam": [0.00808, 0.02093],
    "weights": [0.00357, 0.00279, 0.00266],
}

_PEAKS = {"mu": [1.5, 4.5], "weights": [0.45, 0.55]}
EXAMPLES = {
    "kato-jones": kj.Mixture(
        mu=[1.5, 4.5], rho=[0.8, 0.6], lam=[0.2, -0.3], weights=[0.4, 0.45, 0.15]
    ),
    "von-mises": kj.Mixture("von-mises", kappa=[9, 3], **_PEAKS),
    "wrapped-cauchy": kj.Mixture("wrapped-cauchy", rho=[0.85, 0.65], **_PEAKS),
    "sine-skewed-von-mises": kj.Mixture(
        "sine-skewed-von-mises", kappa=[5, 2], lam=[0.8, -0.7], **_PEAKS
    ),
    "sine-skewed-wrapped-cauchy": kj.Mixture(
        "sine-skewed-wrapped-cauchy", rho=[0.85, 0.65], lam=[0.5, -0.4], **_PEAKS
    ),
}
assert set(EXAMPLES) == set(FAMILIES)


def textbook_pdf(mixture, theta):
    """The densities as they are usually printed, sharing no code with the package."""
    p, offset = mixture.params, np.asarray(theta)[..., None] - mixture.params["mu"]
    if mixture.family == "kato-jones":
        rho, lam = p["rho"], p["lam"]
        gamma = (1 - rho**2) / (2 * (1 - rho * np.cos(lam)))
        wave = (np.cos(offset) - rho * np.cos(lam)) / (1 + rho**2 - 2 * rho * np.cos(offset - lam))
        return (1 + 2 * (gamma * wave) @ p["weights"][:-1]) / TAU
    if mixture.family in ("von-mises", "sine-skewed-von-mises"):
        base = np.exp(p["kappa"] * (np.cos(offset) - 1)) / special.i0e(p["kappa"])
    elif mixture.family in ("wrapped-cauchy", "sine-skewed-wrapped-cauchy"):
        base = (1 - p["rho"] ** 2) / (1 + p["rho"] ** 2 - 2 * p["rho"] * np.cos(offset))
    else:
        raise NotImplementedError(f"Add the density of {mixture.family} to textbook_pdf.")
    return (base * (1 + p.get("lam", 0) * np.sin(offset))) @ p["weights"] / TAU


def gap(first, second):
    """The distance between angles."""
    return np.abs(np.angle(np.exp(1j * (np.asarray(first) - second))))


def distance(first, second):
    """The share of probability that two mixtures place differently."""
    theta = np.arange(2000) * TAU / 2000
    return np.abs(first.pdf(theta) - second.pdf(theta)).mean() * np.pi


def bin_shares(mixture, bins=24):
    return np.diff(mixture.cdf(np.linspace(0, TAU, bins + 1)))


def fitted(mixture, total=1e7):
    """The posterior from half-hourly counts that equal their expectations."""
    return kj.sample(kj.Counts(total * bin_shares(mixture, 48), unit="hours"), seed=0)


def three_rushes():
    """A day that two components cannot fit: the third peak, at 12:30, is small but plain."""
    peaks = np.array([7.5, 12.5, 17.25]) * HOUR
    return kj.Mixture(mu=peaks, rho=[0.8, 0.8, 0.75], lam=[0, 0, 0], weights=[0.3, 0.1, 0.35, 0.25])


@contextmanager
def allowing(*patterns):
    """Let pass our warnings that match, as where they hang on the draws. Any other is an error.

    Where a warning must come, use `pytest.warns`.
    """
    with warnings.catch_warnings():
        for pattern in patterns:
            for category in [kj.DataWarning, kj.FitWarning]:
                warnings.filterwarnings("ignore", f"(?s).*(?:{pattern})", category)
        yield


def expect_misfit():
    """A context that requires the check of fit's warning. Any other warning is still an error."""
    return pytest.warns(kj.FitWarning, match="The mixture misplaces")


def sample_with_misfit(*arguments, **options):
    """`kj.sample` where the mixture is too simple for the data, as two components are for I-94."""
    with expect_misfit():
        return kj.sample(*arguments, **options)


def stamps_on(days, angles):
    """Datetimes from day numbers and angles."""
    nanoseconds = (np.asarray(days) + angles / TAU) * 86400e9
    return np.datetime64("2024-01-01", "ns") + nanoseconds.astype("m8[ns]")


def shifting_days(mixture, days, each, rng, shift=0.1):
    """Timestamps on days whose pattern is turned by a random angle."""
    angles = (mixture.rvs((days, each), rng) + shift * rng.standard_normal((days, 1))) % TAU
    return stamps_on(np.repeat(np.arange(days), each), angles.ravel())
