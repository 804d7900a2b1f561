"""Finding the operator in a fitted estimator, pipeline or search."""

from typing import Any

from graphcs.sensing._operator import SensingOperator


def find_step(source: Any) -> Any:
    """Return the first fitted step of a pipeline or search; else `source` itself."""
    model = getattr(source, "best_estimator_", source)
    steps = (step for _, step in getattr(model, "steps", []))
    return next((step for step in steps if hasattr(step, "operator_")), model)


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
