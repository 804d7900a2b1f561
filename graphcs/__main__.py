"""The command ``python -m graphcs``: a comparison on the user's files, or the demo."""

import argparse
import ast
import inspect
import sys
import textwrap
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from numba.core import event
from sklearn.base import BaseEstimator
from tqdm import tqdm

from graphcs import Graph, __version__, datasets, diagnostics, plotting
from graphcs._demo import run_demo
from graphcs._runtime.optional import require
from graphcs.diagnostics._compare import RIVAL, short

_SETTINGS = list(inspect.signature(datasets.read_network).parameters)[2:-1]
_LEGEND = """
Errors are in the readings' units. The last two columns are means for an instant:
numbers sent to the receiver, and numbers passed from a node to its neighbor.
Under send-on-delta, a node reports when it has moved by more than a threshold."""


class _Notices(event.Listener):
    """Says each warning, and that Numba is compiling, once and above the bar."""

    def __init__(self) -> None:
        self.said: set[str] = set()

    def say(self, text: str) -> None:
        if text not in self.said:
            self.said.add(text)
            tqdm.write(textwrap.fill(text, 88, subsequent_indent="  "), sys.stderr)

    def show_warning(self, message: Any, *where: Any) -> None:
        self.say(f"Warning: {message}")

    def on_start(self, _: Any) -> None:
        self.say("(Compiling, which takes some seconds. Later runs reuse the result.)")

    def on_end(self, _: Any) -> None:
        pass


def _compare(files: list[str], settings: dict[str, Any], options: Any) -> None:
    readings, graph = datasets.read_network(*files, **settings, verbose=True)
    cut = 2 * len(readings) // 3
    print(f"Learning from the first {cut:,} rows, and testing on the rest.", flush=True)
    table, pipelines = diagnostics.compare(
        readings,
        graph,
        options.n_measurements,
        max_error=options.max_error,
        return_pipelines=True,
        random_state=options.seed,
        verbose=True,
    )
    print(f"\n{table.to_string(float_format=short, col_space=9)}\n{_LEGEND}")
    if options.max_error is None:
        print("That threshold was picked in hindsight, to fit the budget.")
    if options.plot:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(11, 1 + len(table) / 3), layout="constrained")
        plotting.plot_comparison(table, ax=figure.subplots(1, table.shape[1]))
        figure.savefig(options.plot, dpi=100)
        print(f"\nSaved {options.plot}")
    if pipelines:
        best = table.drop(RIVAL).index[0]
        given = [*map(repr, files), *(f"{k}={v!r}" for k, v in settings.items())]
        steps = "".join(f"    {_source(step)},\n" for _, step in pipelines[best].steps)
        wins = "Send-on-delta did best. " * (table.index[0] == RIVAL)
        print(
            f"\n{wins}To rebuild the best pipeline, {best}:\n\n"
            "from sklearn.pipeline import make_pipeline\nimport graphcs as cs\n\n"
            f"readings, graph = cs.datasets.read_network({', '.join(given)})\n"
            f"past, future = readings.iloc[:{cut}], readings.iloc[{cut}:]\n"
            f"pipe = make_pipeline(\n{steps})\n"
            "estimate = pipe.fit(past).predict(future, as_frame=True)"
        )


def _source(value: Any) -> str:
    """Write an estimator as the call that makes it, without the default arguments."""
    if not isinstance(value, BaseEstimator):
        return "graph" if isinstance(value, Graph) else repr(value)
    arguments = [
        f"{name}=" * (name not in ("graph", "sampler")) + _source(getattr(value, name))
        for name, parameter in inspect.signature(type(value)).parameters.items()
        if getattr(value, name) != parameter.default
    ]
    return f"cs.{type(value).__name__}({', '.join(arguments)})"


def _split(words: Sequence[str]) -> tuple[list[str], dict[str, Any]]:
    """Tell file names from settings such as dayfirst=True, as the errors spell them."""
    files, settings = [], {}
    for word in words:
        name, is_pair, text = word.partition("=")
        if not (is_pair and name.isidentifier()) or Path(word).exists():
            files.append(word)
        elif name not in _SETTINGS:
            raise ValueError(f"{name} is none of the settings: {', '.join(_SETTINGS)}.")
        else:
            settings[name] = _value(text)
    if len(files) > 2:
        raise ValueError(
            f"Give the readings and the stations, and no more; got {files}."
        )
    return files, settings


def _value(text: str) -> Any:
    """Read a Python literal whose quotes the shell may have taken."""
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        is_list = text.startswith("[") and text.endswith("]")
        return [_value(v.strip()) for v in text[1:-1].split(",")] if is_list else text


def _check_picture(path: Path) -> None:
    canvas = require("matplotlib.backend_bases", "--plot").FigureCanvasBase
    if path.suffix[1:].lower() not in canvas.get_supported_filetypes():
        raise ValueError(
            f"{path} names no picture format. End it in .png, .pdf or .svg."
        )
    if not path.parent.is_dir():
        raise ValueError(
            f"There is no folder {path.parent} to save in. Create it first."
        )


def _make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m graphcs",
        usage="%(prog)s [readings.csv [stations.csv] [SETTING=VALUE ...]] [options]",
        description="Compare the best few pipelines and send-on-delta on your own "
        "network. Without files, run a demo.",
        epilog="Where a file could mean two things, the error names a setting such as "
        f"dayfirst=True to add. These are read_network's: {', '.join(_SETTINGS)}.",
    )
    add, goal = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    add(
        "words",
        nargs="*",
        metavar="readings.csv [stations.csv]",
        help="a column of readings for each station; the stations' positions or edges",
    )
    goal(
        "-m",
        "--n-measurements",
        type=int,
        metavar="M",
        help="numbers sent at an instant (default: stations / 10, at least 4)",
    )
    goal("--max-error", type=float, metavar="E", help="or: the error allowed a reading")
    add("--plot", type=Path, metavar="FILE", help="also save a picture")
    add("--seed", type=int, default=0, help="of the signals and weights (default: 0)")
    add("--version", action="version", version=f"graphcs {__version__}")
    return parser


def _main(argv: Sequence[str] | None = None) -> None:
    parser, notices = _make_parser(), _Notices()
    options = parser.parse_intermixed_args(argv)
    try:
        files, settings = _split(options.words)
        if not 0 <= options.seed < 2**32:
            raise ValueError(
                f"--seed must be from 0 to {2**32 - 1}; got {options.seed}."
            )
        if not files and (settings or options.n_measurements or options.max_error):
            raise ValueError("These options are for your own data. Name its files too.")
        if options.plot:
            _check_picture(options.plot)  # before the work, not after
        with (
            event.install_listener("numba:compile", notices),
            warnings.catch_warnings(),
        ):
            warnings.showwarning = notices.show_warning  # type: ignore[assignment]
            if files:
                _compare(files, settings, options)
            else:
                run_demo(options.seed, options.plot)
    except (ImportError, OSError, ValueError) as error:
        parser.exit(2, f"{parser.prog}: error: {error}\n")


if __name__ == "__main__":
    _main()
