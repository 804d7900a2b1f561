"""How often 90% intervals hold."""

import argparse
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.pipeline import make_pipeline

from benchmarks._field import Field, load_folders, tiny, weather
from benchmarks._tables import print_table
from graphcs import (
    LearnedLocalAggregationSampler,
    RandomizedLocalAggregationSampler,
    WienerRecovery,
)
from graphcs.exceptions import DataWarning

SAMPLERS = {
    "learned": LearnedLocalAggregationSampler,
    "random": RandomizedLocalAggregationSampler,
}
Rows = Iterator[dict[str, Any]]


def inside(field: Field, weights: str, train: Any = None, test: Any = None) -> Any:
    """Mark the test readings that lie in their intervals, given `train` and `test`."""
    train = field.train if train is None else train
    sampler = SAMPLERS[weights](
        field.graph, field.m, missing="estimate", random_state=0
    )
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        pipe = make_pipeline(sampler, WienerRecovery()).fit(train, train)
        estimate, std = pipe.predict(
            field.test if test is None else test, return_std=True
        )
    return abs(estimate - field.test.to_numpy()) <= 1.645 * std


def fifths(field: Field) -> dict[str, np.ndarray]:
    """Sort the test rows by how far their true readings are from the training means."""
    squares = ((field.test - field.train.mean()) ** 2).mean(axis=1).to_numpy()
    rows = np.argsort(squares)[: np.count_nonzero(~np.isnan(squares))]
    calmest, *_, wildest = np.array_split(rows, 5)
    return {"calmest fifth": calmest, "wildest fifth": wildest, "overall": rows}


def thinned(table: Any, share: float) -> Any:
    """Hide readings at random until this share of them is missing, or no more."""
    kept = (1 - share) / table.notna().mean(axis=None)
    return table.where(np.random.RandomState(0).uniform(size=table.shape) < kept)


def percent(hits: np.ndarray) -> str:
    return f"{100 * hits.mean():.1f}"


def spells(field: Field) -> Rows:
    """Percent of readings within 1.645 std, in calm and wild spells and in storms."""
    for weights in SAMPLERS:
        hits, scored = inside(field, weights), field.scored
        row = {"network": field.name, "weights": weights}
        for name, rows in fifths(field).items():
            row[name] = percent(hits[rows][scored[rows]])
        mean = field.train.mean()
        storm = field._replace(test=mean + 4 * (field.test - mean))
        yield row | {"storms": percent(inside(storm, weights)[scored])}


def gaps(field: Field) -> Rows:
    """Percent of readings within 1.645 std, after hiding more of them."""
    for weights in SAMPLERS:
        row = {"network": field.name, "weights": weights}
        hits = inside(field, weights, thinned(field.train, 0.7))
        row["70% gaps in training"] = percent(hits[field.scored])
        # Gaps that training never showed, scored at the hidden readings too.
        lost = np.random.RandomState(1).uniform(size=field.test.shape) < 0.2
        hits = inside(field, weights, test=field.test.mask(lost))
        yield row | {"20% more gaps in use": percent(hits[field.scored])}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="a folder of networks, besides the weather")
    parser.add_argument(
        "--development", action="store_true", help="use the training rows alone"
    )
    parser.add_argument("--tiny", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    fields = (
        [tiny()]
        if options.tiny
        else [*load_folders(options.data), weather("us"), weather("australia")]
    )
    if options.development:
        fields = [field.development() for field in fields]
    for case in (spells, gaps):
        print_table(case.__doc__, [row for field in fields for row in case(field)])
