"""Whether "auto" finds a true number of components, and how well it predicts small real samples.

The real data are not bundled. They are read from ../shared/series, beside the repository.
"""

import time
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import i0e, logsumexp

import kjbayes as kj
from kjbayes.utils.alerts import collecting
from kjbayes.utils.progress import progress
from kjbayes.utils.units import TAU, Array
from studies.common import report, settings
from studies.small_samples import classic_sets, minnesota_sets

EVENTS = 20_000
_CONCENTRATIONS = np.geomspace(0.1, 500, 60)
# Choosing a family too costs several times as much, so it gets this share of the replicates.
_SHARE_WITH_FAMILY = 0.2


def separated_mixture(components: int, rng: np.random.Generator) -> kj.Mixture:
    """A random Kato–Jones mixture whose peaks lie about evenly round the circle."""
    spacing = TAU * np.arange(components) / components
    weights = rng.uniform(1, 2, components)
    return kj.Mixture(
        mu=(rng.uniform(0, TAU) + spacing + rng.uniform(-0.2, 0.2, components)) % TAU,
        rho=rng.uniform(0.6, 0.85, components),
        lam=rng.uniform(-0.3, 0.3, components),
        weights=[*(0.85 * weights / weights.sum()), 0.15],
    )


def recoveries(family: str, replicates: int, seed: int) -> Iterator[dict[str, object]]:
    for components in (1, 2, 3):
        found = []
        for replicate in progress(range(replicates), f"{family}, m = {components}"):
            rng = np.random.default_rng([seed, components, replicate])
            angles = separated_mixture(components, rng).rvs(EVENTS, rng)
            with collecting():
                posterior = kj.sample(angles, "auto", family=family, seed=rng)
            found.append((posterior.space.components, posterior.converged))
        sizes, converged = np.array(found).T
        yield {
            "family": family,
            "true_components": components,
            "replicates": replicates,
            "found": (sizes == components).sum(),
            "more": (sizes > components).sum(),
            "converged": converged.sum(),
        }


def kernel_scores(fitted: Array, held: Array) -> Array:
    """Log densities under a von Mises kernel estimate, tuned by leaving one out."""

    def logs(angles: Array, kappa: float) -> Array:
        return kappa * (np.cos(angles[:, None] - fitted) - 1) - np.log(TAU * i0e(kappa))

    others = ~np.eye(len(fitted), dtype=bool)
    kappa = max(_CONCENTRATIONS, key=lambda k: logsumexp(logs(fitted, k), axis=1, b=others).sum())
    return logsumexp(logs(held, kappa), axis=1) - np.log(len(fitted))


def held_out(name: str, events: kj.Events, split: int) -> dict[str, object]:
    """Mean log densities of one random half, under fits to the other."""
    first, second = np.array_split(np.random.default_rng(split).permutation(events.n), 2)
    angles = events.radians(slice(None))
    started = time.process_time()
    with collecting():
        half = kj.Events(events.values[first], events.unit)
        posterior = kj.sample(half, "auto", family="auto", seed=split)
    ours = np.log(posterior.density(angles[second]).mean(axis=0)).mean()
    kernel = kernel_scores(angles[first], angles[second]).mean()
    return {
        "data": name,
        "split": split,
        "n": len(first),
        "family": posterior.space.family.name,
        "components": posterior.space.components,
        "converged": posterior.converged,
        "auto": ours,
        "kernel": kernel,
        "difference": ours - kernel,
        "seconds": time.process_time() - started,
    }


def main() -> None:
    args = settings(__doc__, quick=4, full=20)
    with_family = max(round(_SHARE_WITH_FAMILY * args.replicates), 1)
    rows = [
        *recoveries("kato-jones", args.replicates, args.seed),
        *recoveries("auto", with_family, args.seed),
    ]
    report(pd.DataFrame(rows), "model_choice_sizes", args.out)

    with collecting():
        dated = minnesota_sets(args.seed)
        species = {name: kj.Events(dated[name].angles) for name in ("BlackBear", "Coyote", "Wolf")}
        sets = classic_sets() | species
    cases = [(name, sets[name], args.seed + split) for split in range(with_family) for name in sets]
    table = pd.DataFrame(held_out(*case) for case in progress(cases, "halves"))
    report(table, "model_choice_held_out", args.out)
    by_split = table.groupby("split")["difference"].mean()
    print(f"auto less the kernel, an event: {by_split.mean():.4f} ± {by_split.sem():.4f}")
    print(f"weighted by events: {np.average(table['difference'], weights=table['n']):.4f}")


if __name__ == "__main__":
    main()
