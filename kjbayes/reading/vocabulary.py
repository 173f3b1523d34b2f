"""What column names suggest. Names only break ties that the values leave."""

import re
import unicodedata

_WORD = re.compile(r"[^\W\d_]+")
_CAMEL_CASE_JOINT = re.compile(r"(?<=[a-z])(?=[A-Z])")
_ACCENT = re.compile("[\u0300-\u036f]")


def normalized(text: str) -> str:
    """The form in which names and values are compared: no case, width or spare spaces."""
    folded = unicodedata.normalize("NFKC", text).casefold()
    return " ".join(folded.split())


class Vocabulary:
    """A test of a column's name, as in ``COUNT("Total volume")``.

    It passes if the name has one of the whole `words`, or one of the `stems` in any word.
    """

    def __init__(self, words: str, stems: str = "") -> None:
        self._words = frozenset(words.split())
        self._stems = stems.split()

    def __call__(self, name: str) -> bool:
        spaced = normalized(_CAMEL_CASE_JOINT.sub(" ", name))
        unaccented = _ACCENT.sub("", unicodedata.normalize("NFD", spaced))
        if self._words.intersection(_WORD.findall(unaccented)):
            return True
        return any(stem in unaccented for stem in self._stems)


DATE = Vocabulary("day dato dia jour tag dag dt ymd", "date datum fecha 日付 年月日 日時 日期 дата")
CLOCK = Vocabulary(
    "hour hours hr hh hhmm he heure hora ora uur tid tijd klo ts t epoch unix interval period slot",
    "time zeit stunde godzin 時刻 時間 时间 時台 время",
)
YEAR = Vocabulary("year yr yy yyyy jahr annee ano anno jaar 年")
MONTH = Vocabulary("month mon mo m monat mois mes mese maand 月")
DAY = Vocabulary("day dd d tag jour dia giorno dag 日")
HOUR = Vocabulary("hour hr hh h stunde heure hora ora uur 時")
MINUTE = Vocabulary("minute min mm minuto minuut 分")
DAY_OF_YEAR = Vocabulary("doy yday jday julian dayofyear", "day_of_year")
UTC = Vocabulary("utc gmt")
SECOND = Vocabulary("second sec ss sekunde seconde 秒")
START = Vocabulary("start starting begin beginning from von debut inicio", "start beginn 開始")
END = Vocabulary("end ending ends ended to until til he bis ende fin", "endtime 終了")
# Names that plainly say "count".
COUNT = Vocabulary(
    "count counts cnt vol total totals sum debit comptage aantal antall antal gesamt summe totale",
    "volum flow traffic anzahl zahlung intensi conteo 交通量 台数 合計 流量",
)
# Weaker hints: the things that are counted.
COUNTED = Vocabulary(
    "n value values qty quantity vehicles cars bikes bicycles cyclists pedestrians people trips "
    "visitors passengers entries calls arrivals kfz freq frequency"
)
# Measurements and labels, unless the name also suggests a count.
NOT_COUNT = Vocabulary(
    "id no nr code index unnamed lane channel class type category year month day weekday week dow "
    "hour minute lat lon lng x y mph kph kmh gap headway length weight axles age temp rain snow "
    "clouds wind wd wdir angle bearing heading azimuth degrees "
    "taux percent pct flag status quality direction dir duration interval period",
    "speed occup identif latitude longitude temperat humid precip pressure vitesse geschwind "
    "% 速度 番号",
)
# Never counts, whatever else the name says.
IDENTIFIER = Vocabulary(
    "id objectid fid gid oid rowid code flag status quality type percent pct speed", "identif %"
)
DURATION = Vocabulary("travel elapsed dwell gap headway delay wait", "duration dauer duree")
# What stands beside a bearing when each row is a group, or a sector.
GROUP_SIZE = Vocabulary(
    "birds individuals animals flock abundance observations occurrences percent pct share"
)
COORDINATE = Vocabulary(
    "lat lon lng utm elevation altitude zip postcode", "easting northing latitude longitude coord"
)
PLACE = Vocabulary(
    "site station sensor counter detector location loc device point loop camera segment junction "
    "intersection zst",
    "detid siteid standort zahlstelle messstelle compteur 地点",
)
SPECIES = Vocabulary(
    "sp spp taxon taxa animal common espece especie soort tierart",
    "species scientific vernacular commonname 種名",
)
# "individual_animal_notes" and "number of animals" name no species.
ABOUT_ANIMAL = Vocabulary(
    "notes count number n individual recognizable rank confidence probability"
)
BLANK = Vocabulary("blank empty")
# Columns that tell the streams at one place apart, or name a place less plainly.
STREAM = Vocabulary("direction dir lane channel approach name street road link", "richtung")
SERIAL = Vocabulary("id serial", "identif")
# Labels that vary at one counter, and so do not tell counters apart.
CONDITION = Vocabulary(
    "flag status quality type state error weather wind holiday event condition season file user geo"
)
ANGLE = Vocabulary(
    "dir wd wdir deg degrees rad radians theta",
    "direc angle bearing heading azimut richtung retning riktning 風向 方位",
)
TOTALS = Vocabulary(
    "total totals totale totaal subtotal sum summe gesamt average avg mean peak", "合計 小計 总计"
)


def names_time(name: str) -> bool:
    return DATE(name) or CLOCK(name)


def names_only_a_clock(name: str) -> bool:
    """Whether a name is like "Start time", and unlike "travel time", which is a duration."""
    words = _WORD.findall(_CAMEL_CASE_JOINT.sub(" ", name))
    telling = [word for word in words if word.lower() not in ("of", "local", "column")]
    return all(names_time(word) or HOUR(word) or START(word) or END(word) for word in telling)
