"""A network that knows only its JSON instructions, as docs/deployment.md gives them."""

import json
from collections import defaultdict
from itertools import pairwise

import numpy as np


def as_json(plan):
    return json.loads(json.dumps(plan.to_dict()))


def obey(document, x, slot=0):
    """Return the measurements of `x`, and the links crossed as pairs of indices."""
    nodes, crossed = document["nodes"], []
    index = {str(entry["node"]): i for i, entry in enumerate(nodes)}

    def find(names):
        return [index[str(name)] for name in names]

    def due(node, key):
        return [rule for rule in nodes[node][key] if rule.get("slot", 0) == slot]

    parts = {(v, p["measurement"]): p for v in index.values() for p in due(v, "sums")}
    needed = {str(v) for part in parts.values() for v, _ in part["weights"]}
    known = defaultdict(dict)

    def hear(node, reading, value, is_live):
        known[node][reading] = np.array([value, is_live])
        for rule in due(node, "forward"):
            for hop in find(rule["to"]) * (str(rule["reading"]) == reading):
                crossed.append((node, hop))
                hear(hop, reading, value, is_live)

    def stand_in(rule):
        paths = [find(source["path"]) for source in rule["sources"]]
        used = [i for i, path in enumerate(paths) if not np.isnan(x[path[0]])]
        if "covariance" in rule:
            used = used[: rule["n_used"]]
        else:
            used = [i for i in used if rule["sources"][i]["hops"] == 1] or used
        if not used:
            return np.nan if rule["default"] is None else rule["default"]
        crossed.extend(link for i in used for link in pairwise(paths[i]))
        readings, at = x[[paths[i][0] for i in used]], 1 + np.array(used)
        if "covariance" not in rule:
            return readings.mean()
        C, means = np.array(rule["covariance"]), np.array(rule["means"])
        return means[0] + C[0, at] @ np.linalg.solve(C[at][:, at], readings - means[at])

    for name, node in index.items():
        rules = {str(r["reading"]): r for r in nodes[node].get("stand_ins", [])}
        if not np.isnan(x[node]) or name not in rules:
            rules.pop(name, None)
            hear(node, name, x[node], not np.isnan(x[node]))
        for reading in needed & set(rules):
            hear(node, reading, stand_in(rules[reading]), False)

    def total(node, row):
        part = parts[node, row]
        terms = [known[node][str(v)] * [weight, 1] for v, weight in part["weights"]]
        for child in find(part["wait_for"]):
            assert find(parts[child, row]["to"]) == [node]
            crossed.append((child, node))
            terms.append(total(child, row))
        return np.sum(terms, axis=0)

    y = np.full(document["n_measurements"], np.nan)
    for (node, row), part in parts.items():
        if part["uplink"]:
            value, n_live = total(node, row)
            y[row] = value if n_live else np.nan
            if np.isnan(y[row]):
                continue
            while hops := find(nodes[node].get("to_sink", [])):
                crossed.append((node, node := hops[0]))
            assert find(document.get("sink", [])) in ([], [node])
    return y, crossed
