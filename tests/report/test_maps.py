import geopandas
import numpy as np
import pytest
from matplotlib import pyplot

from pysal_semvb import VB_Error_MAR, datasets


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_maps_of_points_follow_the_index(base):
    points = geopandas.GeoSeries(geopandas.points_from_xy(np.arange(144), np.zeros(144)))
    values, spread = base.plot_imputed(points.sample(frac=1, random_state=0))
    order = values.collections[0].get_offsets()[:, 0].astype(int)
    np.testing.assert_allclose(values.collections[0].get_array(), base.imputed["mean"][order])
    assert (
        values.collections[1].get_offsets()[:, 0].tolist() == np.flatnonzero(base.missing).tolist()
    )
    np.testing.assert_allclose(spread.collections[1].get_array(), base.imputed["sd"][base.missing])
    with pytest.raises(ValueError, match="143 rows"):
        base.plot_imputed(points[1:])


def test_maps_of_a_fit_to_arrays_go_by_position(houses):
    model = VB_Error_MAR(houses[0]["price"].to_numpy(), None, houses[1])
    points = geopandas.GeoSeries(
        geopandas.points_from_xy(np.arange(144), np.zeros(144)), np.arange(144)[::-1]
    )
    marked = model.plot_imputed(points)[0].collections[1]
    assert marked.get_offsets()[:, 0].tolist() == np.flatnonzero(model.missing).tolist()


def test_maps_of_polygons():
    gdf, w = datasets.load_boston()
    axes = pyplot.subplots(1, 2)[1]
    found = VB_Error_MAR(gdf["median"], gdf[["RM"]], w).plot_imputed(gdf, ax=axes)
    assert list(found) == list(axes) and len(axes[0].collections[1].get_paths()) >= 17
    assert axes[0].get_legend().get_texts()[0].get_text() == "Imputed"
