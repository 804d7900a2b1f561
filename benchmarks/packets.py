"""The bytes of real packets beside compressors and send-on-delta; faults and speed.

--data is a folder of networks, each a folder with a readings.csv. Without it, the
weather stands in. max_error is the δ of the adaptive benchmark.
"""

import argparse
import bz2
import lzma
from itertools import product, starmap

import numpy as np
import pandas as pd
from pcodec import ChunkConfig, DeltaSpec, standalone
from pysz import sz, szAlgorithm, szConfig, szErrorBoundMode
from scipy import stats

from benchmarks._faults import EVENTS, Faults, simulate
from benchmarks._field import Field, load_folders, tiny, weather
from benchmarks._send_on_delta import delta_for, packed_bytes
from benchmarks._tables import print_table
from benchmarks.adaptive import check_bound
from benchmarks.speed.harness import race
from graphcs import AdaptiveLocalAggregationSampler, SensingOperator
from graphcs.network import Gateway, Receiver, Sender, Server

OVERHEAD = 13


def blocks(table: pd.DataFrame, size: int) -> list[pd.DataFrame]:
    return [table.iloc[start : start + size] for start in range(0, len(table), size)]


def fitted(field: Field, bound: float) -> SensingOperator:
    sampler = AdaptiveLocalAggregationSampler(field.graph, max_error=bound)
    return sampler.fit(field.train).operator_


def members(operator: SensingOperator) -> dict[str, list[str]]:
    names = Server(operator).aggregators
    return {name: Gateway(operator, name).members for name in names}


def format_1(operator: SensingOperator, table: pd.DataFrame, size: int) -> np.ndarray:
    """Return the length of each of a Sender's packets, and check the bound."""
    sender, receiver, lengths = Sender(operator), Receiver(operator), []
    for rows in blocks(table, size):
        packets = sender.send(rows)
        check_bound(rows.to_numpy(), *receiver.receive(packets, len(rows)))
        lengths += map(len, packets.values())
    return np.array(lengths)


def format_2(operator: SensingOperator, table: pd.DataFrame, size: int) -> np.ndarray:
    """Return the same for the gateways."""
    server, lengths = Server(operator), []
    for name, columns in members(operator).items():
        gateway = Gateway(operator, name)
        for rows in blocks(table[columns], size):
            report = server.receive(name, packet := gateway.send(rows))
            X, is_there = rows.to_numpy(), ~np.isnan(rows.to_numpy())
            if is_there.any():
                check_bound(*(A[is_there] for A in (X, report.estimate, report.bound)))
            lengths.append(len(packet))
    return np.array(lengths)


def sz3(X: np.ndarray, bound: float, algorithm: int) -> np.ndarray:
    config = szConfig()
    config.errorBoundMode, config.absErrorBound = szErrorBoundMode.ABS, bound
    config.cmprAlgo = algorithm
    return sz.compress(np.ascontiguousarray(X), config)[0]


def best_sz3(X: np.ndarray, bound: float) -> int:
    """Try each layout, predictor and precision that keeps the bound."""
    sizes, ways = [], ("INTERP", "INTERP_LORENZO", "LORENZO_REG", "NOPRED")
    layouts = X, X.T, X.ravel(), X.T.ravel()
    for A, way, dtype in product(layouts, ways, (np.float64, np.float32)):
        data = sz3(A.astype(dtype), bound, getattr(szAlgorithm, way))
        error = abs(sz.decompress(data, dtype, A.shape)[0] - A).max()
        sizes += [len(data)] * bool(error <= bound * (1 + 1e-5))
    return min(sizes)


def rivals(field: Field, bound: float) -> dict[str, float]:
    """Give each the whole archive with its gaps held, and its best setting."""
    X = field.test.ffill().bfill().dropna(axis=1).to_numpy()
    steps = np.rint(X / (2 * bound)).astype(np.int32)
    changes = np.diff(steps, axis=0, prepend=np.int32(0))
    counts = np.unique(changes[1:], return_counts=True)[1]
    streams = [
        A.ravel().astype(np.min_scalar_type(-abs(A).max() - 1))
        for A in (steps, steps.T, changes, changes.T)
    ]
    deltas = [DeltaSpec.auto(), DeltaSpec.no_op(), DeltaSpec.try_lookback()]
    deltas += [DeltaSpec.try_consecutive(order) for order in (1, 2)]
    configs = [ChunkConfig(compression_level=12, delta_spec=d) for d in deltas]
    return {
        "SZ3": best_sz3(X, bound),
        "pcodec": min(
            len(standalone.simple_compress(A.astype(np.int32), config))
            for A, config in product(streams, configs)
        ),
        "xz": min(
            len(lzma.compress(A, preset=6 | lzma.PRESET_EXTREME)) for A in streams
        ),
        "bzip2": min(len(bz2.compress(A)) for A in streams),
        "entropy": counts.sum() * stats.entropy(counts, base=2) / 8,
    }


def beside_compressors(fields: list[Field], deltas: list[float]) -> None:
    """Like format 1, the rivals say neither when nor who was silent."""
    rows = []
    for field, delta in zip(fields, deltas, strict=True):
        row = {"network": field.name}
        for name, bound in ("δ", delta), ("δ/4", delta / 4):
            ours = format_1(fitted(field, bound), field.test, 16).sum()
            theirs = rivals(field, bound)
            best = min(theirs, key=theirs.get)
            row |= {f"bytes at {name}": ours, f"best at {name}": best}
            row[f"ratio at {name}"] = ours / theirs[best]
        rows.append(row)
    print_table("Format 1 in blocks of 16, ÷ the best compressor of the archive", rows)


def formats(fields: list[Field], deltas: list[float]) -> None:
    """Presence is what evenly timed packets add to format 1, besides their header."""
    rows = []
    for field, delta in zip(fields, deltas, strict=True):
        operator, row = fitted(field, delta), {"network": field.name}
        old, new = (way(operator, field.test, 16) for way in (format_1, format_2))
        even = format_2(operator, field.test.reset_index(drop=True), 16)
        row |= {"bytes": new.sum(), "÷ format 1": new.sum() / old.sum()}
        rows.append(row | {"presence": (even.sum() - (old + 1).sum()) / new.sum()})
    print_table("Format 2 in blocks of 16", rows)


def bytes_an_hour(fields: list[Field], deltas: list[float]) -> None:
    rows = []
    for field, delta in zip(fields, deltas, strict=True):
        operator, table = fitted(field, delta), field.test
        hours = len(table) * np.median(np.diff(table.index) / np.timedelta64(1, "h"))
        clusters = [table.columns.get_indexer(c) for c in members(operator).values()]
        theirs = packed_bytes(table.to_numpy(), delta, clusters, (1, 4, 16), OVERHEAD)
        for size, totals in theirs.items():
            ours = {
                f"format {number}": (way(operator, table, size) + OVERHEAD).sum()
                for number, way in ((2, format_2), (1, format_1))
            }
            hourly = {k: float(total / hours) for k, total in (ours | totals).items()}
            shown = {k: round(v) if v > 100 else v for k, v in hourly.items()}
            rows.append({"network": field.name, "block": size} | shown)
    print_table(f"Bytes an hour, with {OVERHEAD} of overhead on each packet", rows)


def faults(fields: list[Field], deltas: list[float]) -> None:
    """Only the first 400 test rows are sent."""
    rows = []
    for field, delta in zip(fields, deltas, strict=True):
        operator, table = fitted(field, delta), field.test.iloc[:400]
        sound = simulate(operator, table, Faults())
        for event, mix in EVENTS.items():
            outcome = simulate(operator, table, mix)
            rows.append(
                {
                    "network": field.name,
                    "event": event,
                    "false bounds": outcome.n_false,
                    "finite bounds": outcome.bounded,
                    "most blocks lost": max(outcome.blocks_lost),
                    "bytes ÷ a sound link's": outcome.n_bytes / sound.n_bytes,
                }
            )
    print_table("Gateways in blocks of 4, with refreshes honored", rows)


def rates(field: Field, delta: float) -> dict[str, float]:
    """Each end starts afresh, and each gateway is handed a table of its own."""
    operator, whole = fitted(field, delta), blocks(field.test, 256)
    own = {k: blocks(field.test[c], 256) for k, c in members(operator).items()}
    held = field.test.ffill().fillna(0).to_numpy()

    def gateways() -> list[tuple[str, bytes]]:
        return [(k, p) for k in own for p in map(Gateway(operator, k).send, own[k])]

    timed, counted = gateways(), list(map(Sender(operator).send, whole))
    contenders = {
        "gateways": gateways,
        "Sender": lambda: list(map(Sender(operator).send, whole)),
        "server": lambda: list(starmap(Server(operator).receive, timed)),
        "Receiver": lambda: list(
            map(Receiver(operator).receive, counted, map(len, whole))
        ),
        "SZ3, whole": lambda: sz3(held, delta, szAlgorithm.INTERP_LORENZO),
    }
    runs = race(contenders, 7).items()
    return {name: held.size / run.seconds.min() / 1e6 for name, run in runs}


def speed(fields: list[Field], deltas: list[float]) -> None:
    pairs = zip(fields, deltas, strict=True)
    rows = [{"network": field.name} | rates(field, delta) for field, delta in pairs]
    print_table("Million readings a second on one core, in blocks of 256", rows)


def main() -> None:
    parts = {"bytes": beside_compressors, "formats": formats, "hourly": bytes_an_hour}
    parts |= {"faults": faults, "speed": speed}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", metavar="FOLDER")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--tiny", action="store_true")
    arguments = parser.parse_args()
    fields = load_folders(arguments.data)
    fields = fields or ([tiny()] if arguments.tiny else [weather()])
    deltas = list(map(delta_for, fields))
    for part in arguments.only:
        parts[part](fields, deltas)
