"""The families of components. Each file holds one family's mathematics, and knows no fitter."""

from kjbayes.families.base import Family
from kjbayes.families.kato_jones import KatoJones
from kjbayes.families.sine_skewed_von_mises import SineSkewedVonMises
from kjbayes.families.sine_skewed_wrapped_cauchy import SineSkewedWrappedCauchy
from kjbayes.families.von_mises import VonMises
from kjbayes.families.wrapped_cauchy import WrappedCauchy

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
