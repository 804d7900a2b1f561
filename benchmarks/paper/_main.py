"""Redraw the paper's results."""

import argparse
from pathlib import Path

from benchmarks.paper import gathering, reach, recovery, structure
from benchmarks.paper.harness import Lab

EXPERIMENTS = {
    experiment.__name__: experiment
    for experiment in (
        structure.conditioning,
        structure.dominating_sets,
        recovery.known_support,
        recovery.unknown_support,
        recovery.coherence,
        structure.sampling_time,
        gathering.sensor_network,
        reach.hops,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "experiments", nargs="*", help=f"any of {', '.join(EXPERIMENTS)}"
    )
    parser.add_argument("--runs", type=int, default=20, help="the paper has 1000")
    parser.add_argument("--seed", type=int, default=0, help="of the first run")
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument(
        "--out", type=Path, default=Path("build/paper"), help="folder for the plots"
    )
    parser.add_argument("--tiny", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    if unknown := set(options.experiments) - set(EXPERIMENTS):
        parser.error(
            f"no experiment {sorted(unknown)}; choose from {list(EXPERIMENTS)}"
        )
    if options.runs < 1:
        parser.error("--runs must be at least 1")
    options.out.mkdir(parents=True, exist_ok=True)
    seeds = range(options.seed, options.seed + (1 if options.tiny else options.runs))
    lab = Lab(seeds, options.n_jobs, options.tiny)
    for name in options.experiments or EXPERIMENTS:
        path = options.out / f"{name}.png"
        EXPERIMENTS[name](lab).savefig(path, dpi=90)
        print(f"\nSaved {path}")
