"""Draws a map's units in their colours, at a size that suits how many there are."""

from itertools import compress, pairwise
from typing import Any

import numpy as np
import shapely
from scipy.spatial import KDTree

from .._types import Array

# Lengths on the page are in points. A map is dense if it has many units and they are this small:
# outlines would then hide the colours. On fewer units they stay apart, and can be told by eye.
MANY_UNITS, SMALL_UNIT = 5000, 3.0
# An outline this much thinner than its unit leaves most of the colour, and is still seen.
OUTLINE_SHARE, THINNEST_OUTLINE, THICKEST_OUTLINE = 1 / 10, 0.3, 1.0
# A marker is wide enough to fill a pixel of a default figure, and at most a scatter plot's size.
SMALLEST_MARKER, LARGEST_MARKER = 1.6, 8.0
# Markers a little wider than the usual gap between points fill the map without burying each other.
MARKER_PER_SPACING = 1.1
LINE_WIDTH = 2.0
# A lattice may have this many cells for each point, which allows for holes and a ragged edge.
CELLS_PER_POINT = 20
# Coordinates that differ by less than this part of a cell are on the same line of the lattice.
LATTICE_TOLERANCE = 0.01
# A border is fainter than an outline. Round units narrower than this, it would dull the colours.
BORDER_SHARE, THICKEST_BORDER, BORDER_GREY, BORDERED_UNIT = 1 / 50, 0.4, "0.45", 4.0
# Hatching has about this many lines across a unit, within what the eye and a screen can resolve.
LINES_PER_UNIT, FEWEST_SLASHES, MOST_SLASHES = 4, 4, 8
HATCH_SPACING = 17.0  # Between the lines of matplotlib's "/". Each further slash adds as many.
HATCH_WIDTH = 0.5  # Thin lines leave the colour to be read.
# Hatching is white on colours darker than this, by the usual weights of red, green and blue.
DARK, LUMA = 0.42, (0.299, 0.587, 0.114)
# A marker has room for one stroke, which is this part of its width.
STROKE, STROKE_SHARE = [(-1, -1), (1, 1)], 1 / 6
SAMPLE = 2000  # Enough points for a median distance.


class Shapes:
    """The geometries of a map that is drawn with `scale` points to a unit of x."""

    def __init__(self, geometry: Any, scale: float, aspect: float) -> None:
        shapes, self._owner = _single_parts(geometry.to_numpy())
        self._dimension = shapely.get_dimensions(shapes)
        self._xy = shapely.get_coordinates(shapes[self._dimension == 0])
        self._paths = {1: _paths(shapes[self._dimension == 1], 1)}
        self._paths[2] = _paths(shapes[self._dimension == 2], 2)
        spacing = _spacing(self._xy * [scale, scale * aspect])
        self._marker = float(np.clip(MARKER_PER_SPACING * spacing, SMALLEST_MARKER, LARGEST_MARKER))
        widths = np.select(
            [self._dimension == 0, self._dimension == 1],
            [self._marker, shapely.length(shapes) * scale],
            np.sqrt(shapely.area(shapes) * aspect) * scale,
        )
        self._width = float(np.median(widths))
        self.are_points = bool((self._dimension == 0).all())
        self.are_dense = len(geometry) > MANY_UNITS and self._width < SMALL_UNIT
        self._lattice = _lattice(self._xy) if self.are_points and self.are_dense else None

    def fill(self, panel: Any, rows: Array, values: Array, palette: Any, norm: Any) -> None:
        """Colour the units in a mask by their values."""
        style, own = {"cmap": palette, "norm": norm}, values[self._owner]
        if self._lattice is not None:
            # Cells tile the map, where markers a pixel wide would overlap or leave gaps.
            (across, columns), (up, lines) = self._lattice
            cells, chosen = np.full((len(up) - 1, len(across) - 1), np.nan), rows[self._owner]
            cells[lines[chosen], columns[chosen]] = own[chosen]
            panel.pcolormesh(across, up, np.ma.masked_invalid(cells), rasterized=True, **style)
            return
        # Smoothed edges let the white page through between polygons that are a few pixels wide.
        self._draw(
            panel, rows, 2, own, linewidths=0, antialiaseds=self._width >= BORDERED_UNIT, **style
        )
        width = min(LINE_WIDTH, self._width) if self.are_dense else LINE_WIDTH
        self._draw(panel, rows, 1, own, facecolors="none", linewidths=width, **style)
        self._draw(panel, rows, 0, own, s=self._marker**2, linewidths=0, **style)

    def outline(self, panel: Any, rows: Array) -> None:
        """Draw a black line round the units in a mask."""
        edge = float(np.clip(OUTLINE_SHARE * self._width, THINNEST_OUTLINE, THICKEST_OUTLINE))
        black = {"facecolors": "none", "edgecolors": "black"}
        self._draw(panel, rows, 2, None, linewidths=edge, **black)
        # A line's casing lies under it, and a ring outside its marker, to cover none of the colour.
        self._draw(panel, rows, 1, None, linewidths=LINE_WIDTH + 2 * edge, zorder=0.9, **black)
        self._draw(panel, rows, 0, None, s=(self._marker + edge) ** 2, linewidths=edge, **black)

    def border(self, panel: Any) -> None:
        """Draw a faint line round every polygon and marker that is large enough."""
        edge = min(BORDER_SHARE * self._width, THICKEST_BORDER)
        if self._width >= BORDERED_UNIT:
            every = np.ones(self._owner.max() + 1, bool)
            faint = {"facecolors": "none", "edgecolors": BORDER_GREY}
            self._draw(panel, every, 2, None, linewidths=edge, **faint)
            # Neighbours each draw the border that they share, but a marker stands alone.
            self._draw(panel, every, 0, None, s=self._marker**2, linewidths=2 * edge, **faint)

    def hatch(self, panel: Any, rows: Array, colours: Array, sizes: Any = None) -> None:
        """Hatch the units in a mask, in black or white to stand out from their RGBA `colours`.

        A line is dashed, and a marker, of any `sizes` that the user gave, is struck through.
        """
        from matplotlib.patches import PathPatch
        from matplotlib.path import Path

        is_dark = colours[:, :3] @ LUMA < DARK
        areas = np.broadcast_to(self._marker**2 if sizes is None else sizes, rows.shape)
        for ink, inked in (("black", rows & ~is_dark), ("white", rows & is_dark)):
            if paths := list(compress(self._paths[2], inked[self._owner[self._dimension == 2]])):
                # As one path, since matplotlib makes the pattern afresh for each.
                patch = PathPatch(Path.make_compound_path(*paths), linewidth=0, zorder=1.5)
                panel.add_artist(self._hatched(patch, ink)).set_in_layout(False)
            dashes = {"linestyles": ":", "linewidths": LINE_WIDTH / 2, "zorder": 2.5}
            self._draw(panel, inked, 1, None, facecolors="none", edgecolors=ink, **dashes)
            points = self._owner[self._dimension == 0]
            own = areas[points[inked[points]]]
            # A stroke is the diagonal of its square, and must end at the rim of a round marker.
            strokes = {"marker": Path(STROKE), "s": own / 2, "linewidths": STROKE_SHARE * own**0.5}
            self._draw(panel, inked, 0, None, facecolors="none", edgecolors=ink, **strokes)

    def hatch_sample(self) -> Any:
        """Return what stands for the hatching in a key."""
        from matplotlib.lines import Line2D
        from matplotlib.patches import Patch
        from matplotlib.path import Path

        if self.are_points:
            look: dict[str, Any] = {"linestyle": "", "color": "black", "markerfacecolor": "none"}
            ring = Line2D([], [], marker="o", markersize=LARGEST_MARKER, **look)
            return ring, Line2D(
                [], [], marker=Path(STROKE), markersize=LARGEST_MARKER / 2**0.5, **look
            )
        if not self._paths[2]:
            return Line2D([], [], linestyle=":", color="black")
        return self._hatched(Patch(linewidth=HATCH_WIDTH), "black")

    def _hatched(self, patch: Any, ink: str) -> Any:
        slashes = LINES_PER_UNIT * HATCH_SPACING / max(self._width, 1)
        hatch = "/" * round(np.clip(slashes, FEWEST_SLASHES, MOST_SLASHES))
        patch.set(hatch=hatch, facecolor="none", edgecolor=ink)
        if hasattr(patch, "set_hatch_linewidth"):  # From matplotlib 3.10.
            patch.set_hatch_linewidth(HATCH_WIDTH)
        return patch

    def _draw(
        self, panel: Any, rows: Array, dimension: int, values: Array | None, **style: Any
    ) -> None:
        """Add the points, lines or polygons of the chosen rows, as one collection."""
        from matplotlib.collections import PathCollection

        of_kind = self._dimension == dimension
        chosen = rows[self._owner[of_kind]]
        if not chosen.any():
            return
        colours = None if values is None else values[of_kind][chosen]
        if dimension == 0:
            panel.scatter(*self._xy[chosen].T, c=colours, **style)
        else:
            paths = list(compress(self._paths[dimension], chosen))
            panel.add_collection(PathCollection(paths, array=colours, **style), autolim=False)


def _single_parts(shapes: Array) -> tuple[Array, Array]:
    """Take multi-part geometries and collections apart, and return each part's row as well."""
    owner = np.arange(len(shapes))
    while (shapely.get_type_id(shapes) >= shapely.GeometryType.MULTIPOINT).any():
        shapes, whole = shapely.get_parts(shapes, return_index=True)
        owner = owner[whole]
    present = ~shapely.is_empty(shapes)
    return shapes[present], owner[present]


def _paths(shapes: Array, dimension: int) -> list[Any]:
    """Return a path for each line or polygon, many times faster than geopandas' plot does."""
    from matplotlib.path import Path

    if not len(shapes):
        return []
    owner = np.arange(len(shapes))
    if dimension == 2:  # Normalising turns holes the other way round, which leaves them unfilled.
        shapes, owner = shapely.get_rings(shapely.normalize(shapes), return_index=True)
    xy, ring = shapely.get_coordinates(shapes, return_index=True)
    starts = np.diff(ring, prepend=-1) > 0
    codes = np.where(starts, Path.MOVETO, Path.LINETO)
    if dimension == 2:
        codes[np.roll(starts, -1)] = Path.CLOSEPOLY
    cuts = np.flatnonzero(np.diff(owner[ring], prepend=-1, append=-1))
    return [Path(xy[start:end], codes[start:end]) for start, end in pairwise(cuts)]


def _spacing(xy: Array) -> float:
    """Return the usual distance from a point to the nearest other one."""
    if not len(xy):
        return np.inf
    distinct = np.unique(xy[:, 0] + 1j * xy[:, 1])
    distinct = np.column_stack([distinct.real, distinct.imag])
    sample = distinct[:: max(len(distinct) // SAMPLE, 1)]
    return float(np.median(KDTree(distinct).query(sample, 2)[0][:, 1]))


def _lattice(xy: Array) -> list[tuple[Array, Array]] | None:
    """Return the cells' edges and each point's cell, for x and y, if the points form a lattice."""
    axes, room = [], CELLS_PER_POINT * len(xy)
    for values in xy.T:
        steps, extent = np.diff(np.unique(values)), np.ptp(values)
        steps = steps[steps > LATTICE_TOLERANCE * extent / len(xy)]
        if not len(steps):
            return None
        count = round(extent / np.median(steps))
        step = extent / count
        places = (values - values.min()) / step
        room //= count + 1
        if not room or np.abs(places - places.round()).max() > LATTICE_TOLERANCE:
            return None
        edges = values.min() + step * (np.arange(count + 2) - 0.5)
        axes.append((edges, places.round().astype(int)))
    return axes
