"""Rebuild the bundled data from the R package spData (CC0), without R.

apt-get download r-cran-spdata && dpkg -x r-cran-spdata_*.deb spdata
pip install rdata geopandas
python tools/convert_spdata.py spdata/usr/lib/R/site-library/spData
"""

import argparse
import warnings
import zlib
from pathlib import Path

import geopandas
import pandas as pd
import rdata

TARGET = Path(__file__).parents[1] / "pysal_semvb" / "datasets" / "data"
# B and BB encode the tracts' racial make-up, and are left out.
BOSTON_COLUMNS = [
    *("poltract", "TOWN", "median", "censored", "CMEDV", "CRIM", "ZN", "INDUS", "CHAS", "NOX"),
    *("RM", "AGE", "DIS", "RAD", "TAX", "PTRATIO", "LSTAT", "units", "POP"),
]


def read_lazy(package, name):
    """Read one object from an installed R package's lazy-load database."""
    offset, length = rdata.read_rds(package / "data" / "Rdata.rdx")["variables"][name]
    record = (package / "data" / "Rdata.rdb").read_bytes()[offset : offset + length]
    parsed = rdata.parser.parse_data(zlib.decompress(record[4:]), extension=".rds")
    with warnings.catch_warnings():
        # R's spatial classes have no Python constructors; their plain slots are all we need.
        warnings.filterwarnings("ignore", "Missing constructor")
        return rdata.conversion.convert(parsed)


def write(frame, name):
    frame.to_csv(TARGET / name, index=False, compression={"method": "gzip", "mtime": 0})


def convert_elect80(package):
    points = read_lazy(package, "elect80")
    frame = points.data.reset_index(drop=True)
    frame[["long", "lat"]] = points.coords.to_numpy()
    # R counts from one, and writes an island's neighbours as a single zero.
    frame["neighbours"] = [
        " ".join(str(row - 1) for row in rows if row) for rows in read_lazy(package, "e80_queen")
    ]
    write(frame, "elect80.csv.gz")


def convert_boston(package):
    tracts = geopandas.read_file(package / "shapes" / "boston_tracts.shp")
    frame = pd.DataFrame(tracts[BOSTON_COLUMNS])
    write(frame.assign(geometry=tracts.geometry.to_wkt(rounding_precision=6)), "boston.csv.gz")


def convert_sids(package):
    counties = geopandas.read_file(package / "shapes" / "sids.shp")
    counts = [f"{name}{year}" for year in (74, 79) for name in ("SID", "BIR", "NWBIR")]
    frame = pd.DataFrame(counties[["FIPS", "NAME", *counts]]).astype(dict.fromkeys(counts, int))
    write(frame.assign(geometry=counties.geometry.to_wkt(rounding_precision=5)), "sids.csv.gz")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("package", type=Path, help="folder of the installed spData package")
    folder = parser.parse_args().package
    convert_elect80(folder)
    convert_boston(folder)
    convert_sids(folder)
