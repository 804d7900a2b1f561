"""Record what a release promises: ``python -m tests.released.record``.

Run it when releasing. It only adds to the records, so that no promise is lost.
"""

import importlib
import inspect
import json
import pkgutil
from pathlib import Path

import numpy as np

import graphcs

DATA = Path(__file__).parents[1] / "data"
SEEDED = [
    ("RandomizedLocalAggregationSampler", {}),
    ("RandomizedLocalAggregationSampler", {"strategy": "repeat", "n_hops": 3}),
    ("RandomizedLocalAggregationSampler", {"dominating_set": "coverage"}),
    ("RandomizedLocalAggregationSampler", {"dominating_set": "fast"}),
    (
        "RandomizedLocalAggregationSampler",
        {"candidates": list(range(0, 24, 2)), "required": [5]},
    ),
    ("ClusterAggregationSampler", {"n_clusters": 3}),
    ("UniformSampler", {}),
    ("WeightedSampler", {"basis": "dct", "n_components": 4}),
]


def parameters(function):
    """List each parameter's name, kind and default."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def interface():
    """Map each public name to its parameters, or to None if it is not called."""
    found = {}
    folders = [info.name for info in pkgutil.iter_modules(graphcs.__path__)]
    for path in ["graphcs", *(f"graphcs.{f}" for f in folders if f[0] != "_")]:
        module = importlib.import_module(path)
        for name in getattr(module, "__all__", ()):  # feature folders export nothing
            value = getattr(module, name)
            is_warning = inspect.isclass(value) and issubclass(value, Warning)
            is_called = callable(value) and not is_warning
            found[f"{path}.{name}"] = parameters(value) if is_called else None
            if inspect.isclass(value):
                found |= _members(value)
    return found


def _members(kind):
    ours = {n for c in kind.__mro__ if "graphcs" in c.__module__ for n in vars(c)}
    # scikit-learn writes the set_* methods, and NumPy names those of an array.
    names = [n for n in ours - set(dir(np.ndarray)) if not n.startswith(("_", "set_"))]
    members = {f"{kind.__name__}.{name}": getattr(kind, name) for name in names}
    return {
        k: parameters(v) if inspect.isroutine(v) else None for k, v in members.items()
    }


def seeded_matrix(name, settings):
    """Return Φ for a seed, on a ring of 24 nodes with a few chords."""
    nodes = np.arange(24)
    A = np.zeros((24, 24))
    A[nodes, (nodes + 1) % 24] = A[nodes[::5], (nodes[::5] * 7 + 3) % 24] = 1
    points = np.c_[nodes * 7 % 24, nodes**2 % 23] + nodes[:, None] / 100
    graph = graphcs.Graph(np.maximum(A, A.T), coordinates=points)
    sampler = getattr(graphcs, name)(graph, 10, random_state=7, **settings)
    return sampler.fit().components_.toarray()


def main():
    path = DATA / "interface.json"
    names = interface()
    kept = json.loads(path.read_text()) if path.exists() else {}
    if lost := set(kept) - set(names):
        raise SystemExit(f"Released names are gone: {sorted(lost)}")
    lines = (f"{json.dumps(k)}: {json.dumps(v)}" for k, v in sorted(names.items()))
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")

    path = DATA / "seeded_phi.npz"
    kept = dict(np.load(path)) if path.exists() else {}
    matrices = {str(i): seeded_matrix(*case) for i, case in enumerate(SEEDED)}
    if set(matrices) != set(kept):
        np.savez_compressed(path, **matrices | kept)


if __name__ == "__main__":
    main()
