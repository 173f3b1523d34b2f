"""Point estimates against pycircstat2's Kato–Jones mixture, at its default settings."""

from collections.abc import Iterator

from pycircstat2.clustering import MoKJ

import kjbayes as kj
from benchmarks.measuring import Row, faster, medians, seconds
from studies.paper_comparison import comparison


def rows() -> Iterator[Row]:
    for n, target in ((5000, 200), (100_000, 1000)):
        angles = kj.datasets.kobe().rvs(n, 0)
        fit = kj.estimate(angles, method="mle")
        peer = MoKJ(n_clusters=2, unit="radian")
        (ours,) = medians(lambda angles=angles: kj.estimate(angles, method="mle"), repeats=51)
        theirs = seconds(lambda angles=angles, peer=peer: peer.fit(angles))
        found = kj.Mixture(
            mu=peer.mu_, gamma=peer.gamma_, rho=peer.rho_, lam=peer.lam_, weights=peer.p_
        )
        gain = fit.log_likelihood - found.logpdf(angles).sum()
        yield faster(
            f"ML fit of {n:,} events, m = 2",
            ours,
            "`MoKJ`",
            theirs,
            target,
            note=f", log-likelihood {gain:+.2f}",
            also=gain >= 0,
        )
    yield faster(
        "the paper's whole comparison", seconds(comparison), "`MoKJ` on 100,000 events", theirs, 1
    )
