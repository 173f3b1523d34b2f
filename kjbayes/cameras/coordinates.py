"""Where each deployment stood, and which of them stood on one spot."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from kjbayes.cameras.standards import bare
from kjbayes.reading.cells import as_numbers, decimal_mark
from kjbayes.reading.sources.table import SourceTable
from kjbayes.reading.vocabulary import Vocabulary
from kjbayes.utils.units import Array

# Beyond the error of a hand-held GPS, and of coordinates that are rounded to 0.001°.
SAME_SPOT_METRES = 200
_EARTH_RADIUS_METRES = 6_371_000
_LATITUDE = Vocabulary("lat latdd gpslat", "latitud")
_LONGITUDE = Vocabulary("lon long lng londd longdd gpslon gpslong", "longitud")
_NORTHING = Vocabulary("y ycoord", "northing utmy utmn")
_EASTING = Vocabulary("x xcoord", "easting utmx utme")


@dataclass
class Coordinates:
    """`written` has each row's two numbers, and `metres` its point in space. NaN is unknown."""

    written: Array
    metres: Array

    @property
    def known(self) -> Array:
        return np.isfinite(self.metres).all(axis=1)

    def spots(self, groups: Array) -> Array:
        """For each row, the first row of its group that stood on the same spot.

        A row with no coordinates is taken to be on its group's first spot.
        """
        rows = pd.Series(np.arange(len(groups)))
        spots = rows.groupby(groups).transform("first").to_numpy(copy=True)
        points = pd.DataFrame(self.metres).groupby(groups)
        extent = np.linalg.norm(points.transform("max") - points.transform("min"), axis=1)
        spread = extent > SAME_SPOT_METRES
        for _, members in rows[spread].groupby(groups[spread]):
            left = members.to_numpy()[self.known[members]]
            spots[members] = left[0]
            while len(left):
                distances = np.linalg.norm(self.metres[left] - self.metres[left[0]], axis=1)
                spots[left[distances <= SAME_SPOT_METRES]] = left[0]
                left = left[distances > SAME_SPOT_METRES]
        return spots

    def degrees_of_longitude(self) -> float:
        """How far the deployments reach from west to east; 0 if that is not known."""
        longitudes = self.written[self.known, 1]
        in_degrees = len(longitudes) and (abs(longitudes) <= 360).all()
        return float(np.ptp(longitudes)) if in_degrees else 0.0

    def text(self, row: int) -> str:
        return ", ".join(f"{number:.10g}" for number in self.written[row])


def is_coordinate(name: str) -> bool:
    return any(_is_named(name, axis) for axis in (_LATITUDE, _LONGITUDE, _NORTHING, _EASTING))


def _is_named(name: str, axis: Vocabulary) -> bool:
    return axis(name) or axis(bare(name))


def _numbers(table: SourceTable, axis: Vocabulary) -> Array | None:
    """Of the columns of numbers that are named as `axis`, the one with the plainest name."""
    positions = [k for k, name in enumerate(table.names) if _is_named(name, axis)]
    for position in sorted(positions, key=lambda k: len(table.names[k])):
        cells = table.head.columns[position]
        numbers = as_numbers(cells, decimal_mark(cells, small=True))
        if np.isfinite(numbers).any():
            return numbers
    return None


def read_coordinates(table: SourceTable) -> Coordinates:
    """From latitude and longitude, or else from a grid in metres such as UTM."""
    written = np.full((len(table.head), 2), np.nan)
    for north, east in ((_LATITUDE, _LONGITUDE), (_NORTHING, _EASTING)):
        northward = _numbers(table, north)
        eastward = _numbers(table, east)
        if northward is not None and eastward is not None:
            written = np.column_stack([northward, eastward])
            break
    # Receivers write zeros until they have a fix.
    written[(written == 0).all(axis=1) | ~np.isfinite(written).all(axis=1)] = np.nan
    if north is _NORTHING and (abs(written) > 360).any():
        return Coordinates(written, written)
    latitude, longitude = np.radians(written).T
    directions = [
        np.cos(latitude) * np.cos(longitude),
        np.cos(latitude) * np.sin(longitude),
        np.sin(latitude),
    ]
    return Coordinates(written, _EARTH_RADIUS_METRES * np.column_stack(directions))
