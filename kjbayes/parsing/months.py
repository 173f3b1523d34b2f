"""Names of the months in the languages of common exports."""

import unicodedata
from functools import lru_cache

_LANGUAGES = (
    "january february march april may june july august september october november december",
    "januar februar marz april mai juni juli august september oktober november dezember",
    "janvier fevrier mars avril mai juin juillet aout septembre octobre novembre decembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "janeiro fevereiro marco abril maio junho julho agosto setembro outubro novembro dezembro",
    "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
    "januari februari maart april mei juni juli augustus september oktober november december",
    "januari februari marts april maj juni juli augusti september oktober november desember",
    "tammikuuta helmikuuta maaliskuuta huhtikuuta toukokuuta kesakuuta heinakuuta elokuuta "
    "syyskuuta lokakuuta marraskuuta joulukuuta",
)
_MONTHS = [(name, k) for names in _LANGUAGES for k, name in enumerate(names.split())]
_ENGLISH = [name[:3] for name, _ in _MONTHS[:12]]
_CONTRACTED = {"mrt": "mar", "mrz": "mar"}


@lru_cache(maxsize=1024)
def english_month(word: str) -> str | None:
    """The short English name of the one month whose name begins with `word`, if there is one."""
    plain = unicodedata.normalize("NFD", word.lower()).encode("ascii", "ignore").decode()
    if plain in _ENGLISH:
        return plain
    found = {k for name, k in _MONTHS if len(plain) >= 3 and name.startswith(plain)}
    return _ENGLISH[found.pop()] if len(found) == 1 else _CONTRACTED.get(plain)
