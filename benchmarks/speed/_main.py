"""Time and memory, beside peers."""

import argparse
import os

from threadpoolctl import threadpool_limits

from benchmarks._tables import print_table
from benchmarks.speed import (
    bases,
    gaps,
    kalman,
    learning,
    placement,
    scale,
    search,
    solvers,
    startup,
)
from benchmarks.speed.harness import Settings

CASES = {
    case.__name__: case
    for case in (
        solvers.omp,
        solvers.omp_float32,
        solvers.basis_pursuit,
        solvers.one_signal,
        search.search,
        scale.sampler,
        scale.million,
        scale.scale_free,
        scale.transform,
        scale.smooth,
        scale.basis,
        bases.hard_bases,
        scale.routes,
        gaps.stand_ins,
        learning.learning,
        learning.learning_gaps,
        learning.learning_dask,
        learning.learning_wide,
        placement.sites,
        kalman.kalman,
        kalman.kalman_fit,
        kalman.kalman_wide,
        kalman.kalman_stream,
        startup.first_run,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--threads", type=int, default=min(2, os.cpu_count() or 1))
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--tiny", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"no case named {sorted(unknown)}; choose from {list(CASES)}")
    settings = Settings(
        options.threads, 1 if options.tiny else options.repeats, options.tiny
    )
    with threadpool_limits(settings.threads):
        for name in options.cases or CASES:
            print_table(CASES[name].__doc__, list(CASES[name](settings)))
