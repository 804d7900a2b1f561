"""Finding the operator in a fitted estimator, pipeline or search."""

from collections.abc import Iterator
from typing import Any

from sklearn.frozen import FrozenEstimator

from graphcs._input.tables import Table, labels_to_match, read_rows, read_table
from graphcs._runtime.aliases import MatrixLike
from graphcs.sensing._operator import SensingOperator


def fitted_steps(source: Any) -> Iterator[Any]:
    """Yield the steps that have an operator, in order, however deeply nested."""
    if isinstance(source, FrozenEstimator):
        yield from fitted_steps(source.estimator)
    elif hasattr(source, "best_estimator_"):
        yield from fitted_steps(source.best_estimator_)
    elif hasattr(source, "steps"):
        for _, step in source.steps:
            yield from fitted_steps(step)
    elif hasattr(source, "operator_"):
        yield source


def steps_before(source: Any) -> list[Any]:
    """List the steps of a pipeline that work on the signals before its sampler."""
    if isinstance(source, FrozenEstimator):
        return steps_before(source.estimator)
    earlier: list[Any] = []
    for _, step in getattr(getattr(source, "best_estimator_", source), "steps", ()):
        if next(fitted_steps(step), None) is not None:
            return earlier + steps_before(step)
        if step not in (None, "passthrough"):
            earlier.append(step)
    return earlier


def find_step(source: Any) -> Any:
    """Return the first fitted step of a pipeline or search; else `source` itself."""
    return next(fitted_steps(source), source)


def find_operator(source: Any) -> SensingOperator:
    """Return `source`, or the operator of a fitted estimator, pipeline or search."""
    operator = getattr(find_step(source), "operator_", source)
    if not isinstance(operator, SensingOperator):
        raise ValueError(
            "Expected a SensingOperator, or a fitted sampler or pipeline; got "
            f"{type(source).__name__} with no operator_. Call fit first, or wrap a "
            "matrix as SensingOperator(matrix, nodes, graph)."
        )
    return operator


def sampled_rows(source: Any, X: MatrixLike, owner: str, **settings: Any) -> Table:
    """Read `X` as it reaches the sampler of `source`, in the operator's order."""
    operator = find_operator(source)
    for step in steps_before(source):
        X = step.transform(X)
    table = read_table(X, settings.get("name", "X"))
    labels = labels_to_match(table, operator.labels, owner)
    return read_rows(table, operator.shape[1], owner, labels=labels, **settings)
