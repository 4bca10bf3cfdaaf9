"""MNAR on real responses, which are complete, so that the truth about hidden values is known."""

import warnings
from functools import partial

import geopandas
import libpysal
import numpy as np
import pandas as pd
from common import header, hide, in_holes, on_map, row, run_parts
from joblib import Parallel, delayed
from scipy import sparse

from pysal_semvb import IdentificationWarning, VB_Error_MAR, VB_Error_MNAR, datasets

MISSING = 0.3
WITHOUT_TERM = partial(VB_Error_MNAR, x_miss=[], transform="flexible")
CALLS = {
    "MAR": VB_Error_MAR,
    "plain": VB_Error_MNAR,
    "robust, without the term": WITHOUT_TERM,
    "robust": partial(WITHOUT_TERM, spatial_selection=True),
}
# The log-odds for each sd of y, and the sd of a spatial term's shocks. Holes follow no such model.
KINDS = {
    "At random": (0, 0.0),
    "In clusters": (0, 0.8),
    "In holes": (0, None),
    "Low values": (-1, 0.0),
    "High values": (1, 0.0),
    "High values, in clusters": (1, 0.8),
}
# Each replicate of the other studies stands for this share of a mask of every response and kind.
MASKS_PER_REPLICATE = 1 / 20


def example(name, neighbours=None):
    gdf = geopandas.read_file(libpysal.examples.get_path(name))
    if neighbours is None:
        w = libpysal.weights.Queen.from_dataframe(gdf, use_index=False)
    else:
        w = libpysal.weights.KNN.from_dataframe(gdf, k=neighbours)
    w.transform = "r"
    return gdf, w


def responses():
    """Return complete responses, each with its covariates and weights."""
    (houses, near), (georgia, counties) = example("baltim.shp", 6), example("G_utm.shp")
    (boston, tracts), (election, states) = datasets.load_boston(), datasets.load_elect80()
    homes, (homicides, around) = (
        houses[["NROOM", "NBATH", "AGE", "LOTSZ", "SQFT"]],
        example("stl_hom.shp"),
    )
    voters = election[["pc_college", "pc_homeownership"]]
    return {
        "House prices, Baltimore": (houses["PRICE"], homes, near),
        "Their logarithms": (np.log(houses["PRICE"]), homes, near),
        "Crime, Boston": (boston["CRIM"], boston[["RM", "LSTAT", "DIS"]], tracts),
        "Lower status, Boston": (boston["LSTAT"], boston[["RM", "AGE", "DIS"]], tracts),
        "Graduates, Georgia": (
            georgia["PctBach"],
            georgia[["PctRural", "PctFB", "PctPov"]],
            counties,
        ),
        "Homicide rates, St Louis": (homicides["HR8893"], homicides[["RDAC90", "PE87"]], around),
        "Turnout, US counties": (
            election["pc_turnout"],
            election.filter(regex="^z_[a-z]+$"),
            states,
        ),
        "Income, US counties": (election["pc_income"], voters, states),
    }


def scores(values):
    return ((values - values.mean()) / values.std()).to_numpy()


def called(call, y, x, w):
    """Return the model, whether it claims selection, and whether it warns of psi_y."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = CALLS[call](y.rename("y"), x, w)
    psi_y = model.posterior.reindex(["psi_y"]).iloc[0]
    warned = any(each.category is IdentificationWarning for each in caught)
    return model, psi_y["lower"] > 0 or psi_y["upper"] < 0, warned


def masked(name, y, x, w, kind, seed):
    """Hide a share of a response, and make every call."""
    (strength, clustering), links = KINDS[kind], sparse.csr_array(w.sparse)
    rng, results = np.random.default_rng([seed, len(y), list(KINDS).index(kind)]), []
    if clustering is None:
        gaps = in_holes(links, MISSING, rng)
    else:
        gaps = hide(strength * scores(y) + clustering * on_map(links, rng), MISSING, rng)
    for call in CALLS:
        model, claims, warned = called(call, y.mask(gaps), x, w)
        table = model.imputed[gaps]
        results.append(
            {
                "name": name,
                "units": len(y),
                "kind": kind,
                "call": call,
                "claims": claims,
                "silent claims": claims and not warned,
                "warned": warned,
                "covered": y[gaps].between(table["lower"], table["upper"]).mean(),
                "failed": not model.converged,
                "error": abs((table["mean"] - y[gaps]).mean()) / y.std(),
            }
        )
    return results


def _masks(options):
    return range(round(options.replicates * MASKS_PER_REPLICATE))


def masks(options):
    jobs = (
        delayed(masked)(name, *data, kind, seed)
        for name, data in responses().items()
        for kind in KINDS
        for seed in _masks(options)
    )
    fits = pd.DataFrame([each for found in Parallel(options.jobs)(jobs) for each in found])
    for keys, own in [
        (["kind", "call"], fits),
        (["name", "call"], fits[fits["kind"] == "At random"]),
    ]:
        means = own.groupby(keys, sort=False)[list(fits)[4:]].mean()
        header(f"{len(_masks(options))} masks of each response", *keys, *means)
        for labels, *shares, error in means.itertuples():
            row(*labels, *(f"{each:.0%}" for each in shares), f"{error:.2f}")
    errors = fits.pivot_table("error", ["units", "kind"], "call", sort=False)
    print(f"\nThe error of the gaps' mean, in sd:\n{errors.round(2).to_string()}")


def wrongly_left_out(y, x, w, seed):
    """Hide a share by one covariate alone. Return whether the robust call claims, and warns."""
    column = x.iloc[:, seed // 2 % x.shape[1]]
    gaps = hide((-1) ** seed * scores(column), MISSING, np.random.default_rng([seed, 3]))
    _, claims, warned = called("robust", y.mask(gaps), x, w)
    return {"units": len(y), "claims": claims, "warned": warned}


def covariates(options):
    jobs = (
        delayed(wrongly_left_out)(*data, seed)
        for data in responses().values()
        for seed in _masks(options)
    )
    fits = pd.DataFrame(Parallel(options.jobs)(jobs))
    header("Absence follows a covariate", "Units", "Masks", "False claims", "Without a warning")
    for units, own in fits.groupby("units"):
        row(f"{units:,}", len(own), own["claims"].sum(), (own["claims"] & ~own["warned"]).sum())


if __name__ == "__main__":
    run_parts(__doc__, masks, covariates)
