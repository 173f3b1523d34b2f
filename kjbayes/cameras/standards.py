"""The columns of each standard for camera-trap tables, with their names in lower case and unspaced.

Camtrap DP (Bubnicki et al., 2023, Remote Sensing in Ecology and Conservation) follows its table
schemas (github.com/tdwg/camtrap-dp). camtrapR (Niedballa et al., 2016, Methods in Ecology and
Evolution) follows its manual pages `cameraOperation`, `camtrapsMultiSeason` and
`recordTableSampleMultiSeason`. Wildlife Insights is known through its definitions of terms, and
through camtrapR's `readWildlifeInsights`.
"""

from dataclasses import dataclass

from kjbayes.reading.sources.table import SourceTable
from kjbayes.reading.vocabulary import normalized

type Names = tuple[str, ...]


@dataclass(frozen=True)
class Standard:
    """What a standard calls each thing. Of several names, the first that a table has is used.

    Attributes
    ----------
    deployment_marks, observation_marks : tuple of str
        A table follows the standard if it has all of these.
    place : tuple of str
        The name of the spot where a camera stands, and then its identifier.
    start, end : tuple of str
        Of a deployment.
    time, until : tuple of str
        Of an image, or the start and the end of a sequence.
    ranks : tuple of str
        Columns of taxonomy, of which every animal has at least one.
    """

    name: str
    deployment_marks: Names = ()
    observation_marks: Names = ()
    place: Names = ()
    start: Names = ()
    end: Names = ()
    time: Names = ()
    until: Names = ()
    ranks: Names = ()


CAMTRAP_DP = Standard(
    "Camtrap DP",
    deployment_marks=("deploymentid", "deploymentstart", "deploymentend"),
    observation_marks=("deploymentid", "eventstart"),
    place=("locationname", "locationid"),
    start=("deploymentstart",),
    end=("deploymentend",),
    time=("eventstart",),
    until=("eventend",),
)
WILDLIFE_INSIGHTS = Standard(
    "Wildlife Insights",
    deployment_marks=("projectid", "deploymentid", "startdate", "enddate"),
    observation_marks=("deploymentid", "genus", "species", "commonname"),
    place=("placename",),
    start=("startdate",),
    end=("enddate",),
    time=("timestamp", "starttime"),
    until=("endtime",),
    ranks=("class", "order", "family", "genus"),
)
CAMTRAPR = Standard(
    "camtrapR",
    deployment_marks=("station", "setupdate", "retrievaldate"),
    observation_marks=("station", "datetimeoriginal"),
    place=("station",),
    start=("setupdate",),
    end=("retrievaldate",),
    time=("datetimeoriginal",),
)
# What a plain table does not name in one of these ways is guessed from its names and its values.
PLAIN = Standard("plain", until=("eventend", "endtime"))
_STANDARDS = (CAMTRAP_DP, WILDLIFE_INSIGHTS, CAMTRAPR)

# These have one meaning wherever they stand, and people keep them in home-made tables.
DEPLOYMENT = ("deploymentid", "deployment", "deploymentname")
PROJECT = ("projectid", "project", "projectname")
GENUS = ("genus",)
EPITHET = ("species",)
IS_BLANK = ("isblank", "blank")
# Camtrap DP: "animal", "human", "vehicle", "blank", "unknown" or "unclassified".
OBSERVATION_TYPE = ("observationtype",)
# Camtrap DP: whether a row is of an "event", or of one of its "media".
LEVEL = ("observationlevel",)
EVENT = ("eventid",)
# Wildlife Insights: any value but "Camera Functioning" names a failure or a theft.
FUNCTIONING = "camerafunctioning"


def bare(name: str) -> str:
    """A column's name without its case, spaces and underscores."""
    return "".join(filter(str.isalnum, normalized(name)))


def standard_of_deployments(table: SourceTable) -> Standard:
    names = set(map(bare, table.names))
    for standard in _STANDARDS:
        if names.issuperset(standard.deployment_marks):
            return standard
    return PLAIN


def standard_of_observations(table: SourceTable) -> Standard:
    names = set(map(bare, table.names))
    for standard in _STANDARDS:
        if names.issuperset(standard.observation_marks):
            return standard
    return PLAIN
