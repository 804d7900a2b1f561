"""Tables of stations as GIS software, weather models and spreadsheets write them."""

import io
import struct
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from graphcs import Graph
from graphcs.exceptions import DataWarning

LAT, LON, HEIGHT = np.random.RandomState(0).uniform(
    [[60], [5], [0]], [[63], [9], [1500]], (3, 20)
)
NAMES = [f"s{i}" for i in range(20)]
EXPECTED = Graph.from_coordinates(np.c_[LAT, LON], geographic=True, labels=NAMES)


def assert_is_expected(graph):
    assert graph.labels == EXPECTED.labels
    assert_allclose(graph.adjacency.toarray(), EXPECTED.adjacency.toarray())


def shape(*coordinates, kind="Point"):
    """Stand in for a shapely geometry."""
    return SimpleNamespace(__geo_interface__={"type": kind, "coordinates": coordinates})


def layer(point):
    points = [point(float(x), float(y)) for x, y in zip(LON, LAT, strict=True)]
    return pd.DataFrame({"name": NAMES, "elevation": HEIGHT, "geometry": points})


@pytest.mark.parametrize(
    "point",
    [
        shape,
        "POINT ({} {})".format,
        "Point Z({} {} 12)".format,
        lambda x, y: struct.pack("<BIdd", 1, 1, x, y),
    ],
)
def test_a_column_of_points_gives_the_positions(point):
    assert_is_expected(Graph.from_coordinates(layer(point), geographic=True))
    with pytest.warns(DataWarning, match="no reference system"):
        assert_is_expected(Graph.from_coordinates(layer(point)))


def test_points_with_a_reference_system_or_in_metres_need_no_guess():
    assert_is_expected(Graph.from_coordinates(layer("SRID=4326;POINT({} {})".format)))
    graph = Graph.from_coordinates(layer(lambda x, y: shape(1e5 * x, 1e5 * y)))
    assert not graph.geographic
    assert_allclose(graph.coordinates, 1e5 * np.c_[LON, LAT])


def test_an_area_is_no_position():
    with pytest.raises(ValueError, match=r"Polygon.*centroid"):
        Graph.from_coordinates(layer(lambda x, y: shape([(x, y)], kind="Polygon")))


@pytest.mark.parametrize(
    "names", [("XLAT", "XLONG"), ("gpslat", "gpslon"), ("Breite", "Länge")]
)
def test_degrees_are_found_inside_a_word(names):
    table = pd.DataFrame({"HGT": HEIGHT, names[0]: LAT, names[1]: LON}, NAMES)
    assert_is_expected(Graph.from_coordinates(table))


def test_the_positions_in_a_netcdf_file_are_found():
    places = {"lat": ("station", LAT), "lon": ("station", LON), "station": NAMES}
    readings = xr.DataArray(np.zeros((3, 20)), places, ("time", "station"))
    dataset = xr.Dataset({"rain": readings, "alt": ("station", HEIGHT)})
    for data in (readings, dataset, dataset[["alt"]], dataset.reset_coords()):
        assert_is_expected(Graph.from_coordinates(data))


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame({"N": LAT, "O": LON, "Höhe": HEIGHT}),
        pd.DataFrame({"x": LON, "y": LAT, "z": HEIGHT}),
        pd.DataFrame({"elevation": HEIGHT}),
        np.c_[LAT, LON, HEIGHT],
    ],
)
def test_a_height_that_decides_the_distances_is_told(table):
    with pytest.warns(DataWarning, match="decided mostly by"):
        Graph.from_coordinates(table)


def test_a_tunnel_and_a_building_are_good_input(rng, recwarn):
    for size in ([3000, 8, 5], [40, 30, 60]):
        Graph.from_coordinates(rng.uniform(size=(20, 3)) * size)
    assert not recwarn


@pytest.mark.parametrize("kind", [float, np.float32])
@pytest.mark.parametrize(("origin", "step"), [(0, 0.1), (47.3, 0.05), (500, 0.7)])
def test_a_radius_equal_to_the_spacing_joins_a_whole_grid(origin, step, kind):
    grid = (origin + step * np.indices((7, 7)).reshape(2, -1).T).astype(kind)
    assert Graph.from_coordinates(grid, radius=step).adjacency.nnz == 2 * 2 * 7 * 6
    assert Graph.from_coordinates(grid, radius=0.99 * step).adjacency.nnz == 0


@pytest.mark.parametrize("read", [pd.read_csv, pl.read_csv])
def test_blank_rows_of_a_spreadsheet_are_skipped(read):
    stations = read(io.StringIO("id,lat,lon\n7,48,11\n,,\n9,48.5,11\n,,\n"))
    edges = read(io.StringIO("source,target\n7,9\n,\n"))
    for graph in (Graph.from_coordinates(stations), Graph.from_edges(edges)):
        assert repr(graph.labels) == "(7, 9)"
        assert graph.adjacency.nnz == 2
    with pytest.raises(ValueError, match="Row 1 of coordinates is empty"):
        Graph.from_coordinates(stations[["lat", "lon"]])
