"""The families of components. Each file holds one family's mathematics, and knows no fitter."""

from kjbayes.core.families.base import Family
from kjbayes.core.families.kato_jones import KatoJones
from kjbayes.core.families.sine_skewed_von_mises import SineSkewedVonMises
from kjbayes.core.families.sine_skewed_wrapped_cauchy import SineSkewedWrappedCauchy
from kjbayes.core.families.von_mises import VonMises
from kjbayes.core.families.wrapped_cauchy import WrappedCauchy

__all__ = ["FAMILIES", "Family", "family_named"]

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        KatoJones(),
        VonMises(),
        WrappedCauchy(),
        SineSkewedVonMises(),
        SineSkewedWrappedCauchy(),
    )
}


def family_named(name: str) -> Family:
    if name not in FAMILIES:
        raise ValueError(f"family={name!r} is not known. Use one of: {', '.join(FAMILIES)}.")
    return FAMILIES[name]
