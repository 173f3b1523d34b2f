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
# Larger coordinates are on a grid in metres.
_MOST_DEGREES = 360

_LATITUDE = Vocabulary("lat latdd gpslat", "latitud")
_LONGITUDE = Vocabulary("lon long lng londd longdd gpslon gpslong", "longitud")
_NORTHING = Vocabulary("y ycoord", "northing utmy utmn")
_EASTING = Vocabulary("x xcoord", "easting utmx utme")
_AXES = (_LATITUDE, _LONGITUDE, _NORTHING, _EASTING)


@dataclass
class Coordinates:
    """The position of each deployment, with NaN where it is unknown.

    Attributes
    ----------
    written : ndarray, shape (rows, 2)
        Northward and eastward, as in the table.
    metres : ndarray, shape (rows, 2) or (rows, 3)
        Cartesian: on the table's grid, or from the centre of the Earth.
    """

    written: Array
    metres: Array

    @property
    def known(self) -> Array:
        return np.asarray(np.isfinite(self.metres).all(axis=1))

    def spots(self, groups: Array) -> Array:
        """For each row, the first row of its group that stood on the same spot.

        A row with no coordinates is taken to be on its group's first spot.
        """
        rows = pd.Series(np.arange(len(groups)))
        spots: Array = rows.groupby(groups).transform("first").to_numpy(copy=True)

        # Only a group whose bounding box is wider than a spot can have several.
        points = pd.DataFrame(self.metres).groupby(groups)
        box = points.transform("max") - points.transform("min")
        spread_out = np.linalg.norm(box, axis=1) > SAME_SPOT_METRES

        for _, members in rows[spread_out].groupby(groups[spread_out]):
            unplaced = members.to_numpy()[self.known[members]]
            spots[members] = unplaced[0]
            while len(unplaced):
                first = unplaced[0]
                distances = np.linalg.norm(self.metres[unplaced] - self.metres[first], axis=1)
                spots[unplaced[distances <= SAME_SPOT_METRES]] = first
                unplaced = unplaced[distances > SAME_SPOT_METRES]
        return spots

    def degrees_of_longitude(self) -> float:
        """How far the deployments reach from west to east; 0 if that is not known."""
        eastward = self.written[self.known, 1]
        if not len(eastward) or (abs(eastward) > _MOST_DEGREES).any():
            return 0.0
        return float(np.ptp(eastward))

    def text(self, row: int) -> str:
        return ", ".join(f"{number:.10g}" for number in self.written[row])


def is_coordinate(name: str) -> bool:
    return any(_names_axis(name, axis) for axis in _AXES)


def read_coordinates(table: SourceTable) -> Coordinates:
    """From latitude and longitude, or else from a grid in metres such as UTM."""
    degrees = _read_pair(table, _LATITUDE, _LONGITUDE)
    if degrees is not None:
        return _on_sphere(degrees)

    grid = _read_pair(table, _NORTHING, _EASTING)
    if grid is None:
        unknown = np.full((len(table.head), 2), np.nan)
        return _on_sphere(unknown)
    # Columns called x and y may hold degrees too.
    if (abs(grid) > _MOST_DEGREES).any():
        return Coordinates(grid, grid)
    return _on_sphere(grid)


def _on_sphere(degrees: Array) -> Coordinates:
    latitude, longitude = np.radians(degrees).T
    x = np.cos(latitude) * np.cos(longitude)
    y = np.cos(latitude) * np.sin(longitude)
    z = np.sin(latitude)
    return Coordinates(degrees, _EARTH_RADIUS_METRES * np.column_stack([x, y, z]))


def _read_pair(table: SourceTable, north: Vocabulary, east: Vocabulary) -> Array | None:
    """Shape (rows, 2), with NaN for a row that has no position. None if an axis is absent."""
    northward = _read_axis(table, north)
    eastward = _read_axis(table, east)
    if northward is None or eastward is None:
        return None
    pair = np.column_stack([northward, eastward])
    # Receivers write zeros until they have a fix.
    no_fix = (pair == 0).all(axis=1)
    complete = np.isfinite(pair).all(axis=1)
    pair[no_fix | ~complete] = np.nan
    return pair


def _read_axis(table: SourceTable, axis: Vocabulary) -> Array | None:
    """Of the columns of numbers that are named as `axis`, the one with the shortest name."""
    positions = [k for k, name in enumerate(table.names) if _names_axis(name, axis)]
    positions.sort(key=lambda k: len(table.names[k]))
    for position in positions:
        cells = table.head.columns[position]
        numbers = as_numbers(cells, decimal_mark(cells, small=True))
        if np.isfinite(numbers).any():
            return numbers
    return None


def _names_axis(name: str, axis: Vocabulary) -> bool:
    return axis(name) or axis(bare(name))
