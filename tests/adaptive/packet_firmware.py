"""A decoder for one cluster, in float32, that follows docs/packets.md line by line.

It uses nothing of graphcs. It handles no season.
"""

import json
import struct
import zlib
from collections import defaultdict

import numpy as np


class Decoder:
    def __init__(self, path, i):
        file = dict(np.load(path))
        sizes, nodes = file["tracking_sizes"], file["nodes"]
        starts = [0, *np.flatnonzero(np.diff(nodes)) + 1, len(nodes)]
        self.c = c = int(sizes[i])
        self.T, rows = None, range(starts[i], starts[i + 1])
        if "tracking_transitions" in file:
            T = file["tracking_transitions"][(sizes[:i] ** 2).sum() :][: c * c]
            self.T, rows = np.float32(T.reshape(c, c)), rows[:-2]
        sums = np.zeros((len(rows), sizes.sum()))
        for j, row in enumerate(rows):
            span = slice(*file["matrix_indptr"][row : row + 2])
            sums[j, file["matrix_indices"][span]] = file["matrix_data"][span]
        self.members = sums[:c].argmax(axis=1)
        own = slice(sizes[:i].sum(), sizes[: i + 1].sum())
        self.mean = np.float32(file["tracking_mean"][own])
        self.scale = np.float32(file["tracking_scale"][own])
        atoms = np.float32(sums[:, self.members]) * self.scale
        self.atoms = atoms / np.linalg.norm(atoms, axis=1, keepdims=True)
        self.n = [int(count) + 1 for count in file["tracking_counts"][rows]]
        fingerprint = json.loads(file["header"].tobytes())["fingerprint"]
        self.seed = zlib.crc32(bytes.fromhex(fingerprint) + struct.pack("<I", i))
        self.rows_before = 0
        self.restart()

    def restart(self):
        self.crc, self.z = self.seed, np.zeros(self.c, np.float32)
        self.level = self.hold = self.count = self.activity = self.exponent = 0
        self.weights = defaultdict(int, {("control", 0): -6 * 65536})
        for j, n in enumerate(self.n):
            gap = n.bit_length() - sum(self.n).bit_length()
            self.weights["sum", j] = max(gap, -16) * 65536

    def receive(self, packet, n_rows):
        """Return the estimates and bounds of a block, or None if out of step."""
        before, self.rows_before = self.rows_before, self.rows_before + n_rows
        for is_key, crc, code in (1, self.seed, packet[6:]), (0, self.crc, packet[2:]):
            known = struct.pack("<BII", is_key, before, n_rows) + bytes(4 * n_rows)
            placed = not is_key or packet[2:6] == struct.pack("<I", before)
            if crc is not None and placed:
                crc = zlib.crc32(known + code, crc)
                if struct.pack("<H", crc & 0xFFFF) == packet[:2]:
                    break
        else:
            self.crc = None
            return None
        if is_key:
            self.restart()
        self.crc, self.over, self.bytes = crc, 0, iter(code[4:])
        self.width, self.value = 2**32, int.from_bytes(code[:4].ljust(4, b"\0"), "big")
        return np.swapaxes([self.instant() for _ in range(n_rows)], 0, 1)

    def bit(self, p=16384):
        cut = (self.width >> 15) * (32768 - p)
        bit = int(self.value >= cut)
        self.value, self.width = (
            self.value - bit * cut,
            self.width - cut if bit else cut,
        )
        while self.width < 2**24:
            self.width <<= 8
            self.value = (self.value << 8) + next(self.bytes, 0)
        return bit

    def number(self, e):
        value = 1
        for _ in range(e):
            value = 2 * value + self.bit()
        return value

    def learned(self, a, b):
        w = self.weights
        u = min(max(w[a] + w[b], -12 * 65536), 12 * 65536) + 12 * 65536
        odds = (65536 + u % 65536) << (u // 65536)
        bit = self.bit(p := (odds << 15) // (odds + 2**28))
        for key in a, b:
            w[key] = min(max(w[key] + ((32768 * bit - p) >> 3), -(2**20)), 2**20)
        return bit

    def coefficient(self, j):
        sign, e = 1 - 2 * self.bit(), 0
        while e < 61 and self.learned(
            ("kind", j >= self.c, min(e, 7)), ("recent", self.exponent, min(e, 7))
        ):
            e += 1
        self.exponent = min(e, 3)
        return sign * self.number(e)

    def instant(self):
        if not self.over and self.learned(("control", 0), ("control", 1)):
            self.over, self.hold, e = self.bit(), self.bit(), 0
            while e < 14 and self.bit():
                e += 1
            v = self.number(e)
            self.level = min(max(self.level + v // 2 * (-1) ** v, -8000), 8000)
        if self.T is not None and not self.hold:
            self.z = self.z @ self.T
        tau, k, s = np.float32(2 ** (self.level / 8)), len(self.atoms), 0
        if not self.over:
            activity = "by_activity", self.activity.bit_length()
            for j in range(k * self.learned(("by_count", self.count), activity)):
                if self.learned(("sum", j), ("place", min(s, 3), 4 * j // k)):
                    size = self.coefficient(j) * (1.5 if self.c > 1 else 0.25)
                    self.z, s = self.z + np.float32(size) * tau * self.atoms[j], s + 1
            self.count = min(s, 3)
            self.activity += 16 * min(s, 15) - (self.activity >> 3)
        return self.mean + self.scale * self.z, self.scale * tau
