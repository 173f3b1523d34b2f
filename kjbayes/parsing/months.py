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
# Each name, with its month counted from 0.
_MONTHS = [(name, month) for names in _LANGUAGES for month, name in enumerate(names.split())]
_ENGLISH = [name[:3] for name, _ in _MONTHS[:12]]
# Short forms that are not the start of a name.
_CONTRACTED = {"mrt": "mar", "mrz": "mar"}


@lru_cache(maxsize=1024)
def english_month(word: str) -> str | None:
    """The short English name of the one month whose name begins with `word`, if there is one."""
    decomposed = unicodedata.normalize("NFD", word.lower())
    unaccented = decomposed.encode("ascii", "ignore").decode()
    if unaccented in _ENGLISH:
        return unaccented
    if len(unaccented) < 3:
        return None
    months = {month for name, month in _MONTHS if name.startswith(unaccented)}
    return _ENGLISH[months.pop()] if len(months) == 1 else _CONTRACTED.get(unaccented)
