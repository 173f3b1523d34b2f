"""The families of components. Each file holds one family's mathematics, and knows no fitter.

`base.py` says what a family must supply, and how to add one. `geometric.py` and `sine_skew.py` hold
what several families share, and `mixture.py` has the public `Mixture`.
"""

from kjbayes.core.families.base import Family
from kjbayes.core.families.kato_jones import KatoJonesFamily
from kjbayes.core.families.sine_skewed_von_mises import SineSkewedVonMisesFamily
from kjbayes.core.families.sine_skewed_wrapped_cauchy import SineSkewedWrappedCauchyFamily
from kjbayes.core.families.von_mises import VonMisesFamily
from kjbayes.core.families.wrapped_cauchy import WrappedCauchyFamily

__all__ = ["FAMILIES", "Family", "family_named"]

# Every `family=` argument reads this table, and `kj.rank` and family="auto" try all of it.
FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        KatoJonesFamily(),
        VonMisesFamily(),
        WrappedCauchyFamily(),
        SineSkewedVonMisesFamily(),
        SineSkewedWrappedCauchyFamily(),
    )
}


def family_named(name: str) -> Family:
    if name not in FAMILIES:
        raise ValueError(f"family={name!r} is not known. Use one of: {', '.join(FAMILIES)}.")
    return FAMILIES[name]
