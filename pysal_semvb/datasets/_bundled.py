"""The bundled data sets, all from the R package spData (CC0)."""

from importlib.resources import files
from itertools import combinations
from typing import Any

import geopandas
import numpy as np
import pandas as pd

NAD27 = "EPSG:4267"


def _read(name: str, key: str) -> pd.DataFrame:
    with files(__package__).joinpath("data", name).open("rb") as stream:
        return pd.read_csv(stream, compression="gzip", dtype={key: str}).set_index(key)


def load_elect80() -> tuple[geopandas.GeoDataFrame, Any]:
    """Load turnout in 3,107 US counties at the 1980 presidential election.

    The data are those of Pace and Barry (1997), as distributed in spData (CC0).

    Returns
    -------
    gdf : geopandas.GeoDataFrame
        County points, indexed by FIPS code, without gaps. ``pc_turnout``, ``pc_college``,
        ``pc_homeownership`` and ``pc_income`` are per adult. ``log_turnout`` is the source paper's
        response, and the seven columns that start with ``z_`` are its covariates: log college, log
        home ownership, income and all their products, standardised after multiplying.
    w : libpysal.weights.W
        Queen contiguity (``e80_queen``), row-standardised, with four islands.
    """
    from libpysal.weights import W

    frame = _read("elect80.csv.gz", "FIPS")
    ids = frame.index.tolist()
    rows = frame.pop("neighbours").fillna("").str.split()
    neighbours = {unit: [ids[int(row)] for row in own] for unit, own in rows.items()}
    w = W(neighbours, id_order=ids, silence_warnings=True)
    w.transform = "r"

    frame["log_turnout"] = np.log(frame["pc_turnout"])
    terms = {
        "college": np.log(frame["pc_college"]),
        "homes": np.log(frame["pc_homeownership"]),
        "income": frame["pc_income"],
    }
    for names in (names for size in (1, 2, 3) for names in combinations(terms, size)):
        product = np.prod([terms[name] for name in names], axis=0)
        label = "all_three" if len(names) == 3 else "_".join(names)
        frame[f"z_{label}"] = (product - product.mean()) / product.std(ddof=1)
    points = geopandas.points_from_xy(frame.pop("long"), frame.pop("lat"))
    return geopandas.GeoDataFrame(frame, geometry=points, crs=NAD27), w


def load_boston() -> tuple[geopandas.GeoDataFrame, Any]:
    """Load house values in 506 census tracts around Boston.

    The data are those of Harrison and Rubinfeld (1978), corrected by Gilley and Pace (1996), with
    the shapes and recomputed medians of Bivand (2017), as distributed in spData (CC0).

    Returns
    -------
    gdf : geopandas.GeoDataFrame
        Tract polygons, indexed by tract number. ``median``, the median house value in dollars, is
        missing for 17 tracts; ``censored`` says whether it lies above $50,000 ("right") or below
        $5,000 ("left"). Covariates include ``RM`` (rooms), ``CRIM`` (crime), ``NOX`` (pollution),
        ``AGE``, ``DIS`` (distance to work) and ``LSTAT`` (per cent of lower status). The race
        columns of the original are left out.
    w : libpysal.weights.W
        Queen contiguity, row-standardised.
    """
    return _polygons("boston.csv.gz", "poltract")


def load_sids() -> tuple[geopandas.GeoDataFrame, Any]:
    """Load sudden infant deaths in North Carolina's 100 counties.

    The data are those of Cressie (1993), as distributed in spData (CC0).

    Returns
    -------
    gdf : geopandas.GeoDataFrame
        County polygons, indexed by FIPS code, without gaps. ``SID74``, ``BIR74`` and ``NWBIR74``
        count the deaths, the births and the non-white births of 1974 to 1978, and the columns that
        end in ``79`` those of 1979 to 1984. ``deaths`` and ``births`` are both periods' sums, and
        ``nonwhite`` is the share of those births.
    w : libpysal.weights.W
        Queen contiguity, row-standardised.
    """
    gdf, w = _polygons("sids.csv.gz", "FIPS")
    gdf["deaths"], gdf["births"] = gdf["SID74"] + gdf["SID79"], gdf["BIR74"] + gdf["BIR79"]
    gdf["nonwhite"] = (gdf["NWBIR74"] + gdf["NWBIR79"]) / gdf["births"]
    return gdf, w


def _polygons(name: str, key: str) -> tuple[geopandas.GeoDataFrame, Any]:
    from libpysal.weights import Queen

    frame = _read(name, key)
    shapes = geopandas.GeoSeries.from_wkt(frame.pop("geometry"), crs=NAD27)
    gdf = geopandas.GeoDataFrame(frame, geometry=shapes)
    w = Queen.from_dataframe(gdf, use_index=True)
    w.transform = "r"
    return gdf, w
