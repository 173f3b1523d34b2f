"""The paper's whole comparison, on 1,121,262 events drawn from its published fit.

All five families at m = 2, and Kato–Jones at m = 2 to 6, by 50-fold cross-validation.
"""

import kjbayes as kj
from kjbayes.core.families import FAMILIES
from kjbayes.utils.tables import Table

EVENTS = 1_121_262


def comparison(events: int = EVENTS, seed: int = 0) -> Table:
    models = {**dict.fromkeys(FAMILIES, (2,)), "kato-jones": range(2, 7)}
    return kj.rank(
        kj.datasets.kobe().rvs(events, seed), models, criterion="cv", folds=50, seed=seed
    )


if __name__ == "__main__":
    print(comparison())
