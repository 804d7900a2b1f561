"""Reference decoders for one cluster, and the simplest valid encoder.

They follow docs/packets.md, and use nothing of graphcs. All arithmetic on readings is
in float64: in float32, z drifts from the sender's, and breaks the bound.
"""

import hashlib
import json
import struct
import zlib
from collections import defaultdict

import numpy as np

SPREAD = 0x9E3779
NANOSECONDS = 1, 10**3, 10**6, 10**9, 60 * 10**9, 3600 * 10**9, 86400 * 10**9


def little(data):
    return int.from_bytes(data, "little")


def sha(data):
    return hashlib.sha256(data).digest()


class Cluster:
    """What the formats share: the model, the bits, and an instant."""

    def __init__(self, path, i):
        file = dict(np.load(path))
        sizes, nodes = file["tracking_sizes"], file["nodes"]
        starts = [0, *np.flatnonzero(np.diff(nodes)) + 1, len(nodes)]
        self.c = c = int(sizes[i])
        self.T, rows = None, range(starts[i], starts[i + 1])
        if "tracking_transitions" in file:
            T = file["tracking_transitions"][(sizes[:i] ** 2).sum() :][: c * c]
            self.T, rows = T.reshape(c, c), rows[:-2]
        sums = np.zeros((len(rows), sizes.sum()))
        for j, row in enumerate(rows):
            span = slice(*file["matrix_indptr"][row : row + 2])
            sums[j, file["matrix_indices"][span]] = file["matrix_data"][span]
        self.members = sums[:c].argmax(axis=1)
        own = slice(sizes[:i].sum(), sizes[: i + 1].sum())
        self.mean, self.scale = file["tracking_mean"][own], file["tracking_scale"][own]
        self.season = file.get("season_table", np.zeros((1, sizes.sum())))[:, own]
        atoms = sums[:, self.members] * self.scale
        self.atoms = atoms / np.linalg.norm(atoms, axis=1, keepdims=True)
        self.step = 1.5 if c > 1 else 0.25
        self.n = [int(count) + 1 for count in file["tracking_counts"][rows]]
        fingerprint = json.loads(file["header"].tobytes())["fingerprint"]
        self.seed = bytes.fromhex(fingerprint) + struct.pack("<I", i)
        self.restart()

    def restart(self):
        self.z = np.zeros(self.c)
        self.level = self.hold = self.count = self.activity = self.exponent = 0
        self.weights = defaultdict(int, {("control", 0): -6 * 65536})
        for j, n in enumerate(self.n):
            gap = n.bit_length() - sum(self.n).bit_length()
            self.weights["sum", j] = max(gap, -16) * 65536

    def open(self, code):
        self.over, self.bytes = 0, iter(code[4:])
        self.width, self.value = 2**32, int.from_bytes(code[:4].ljust(4, b"\0"), "big")

    def bit(self, p=16384):
        cut = (self.width >> 15) * (32768 - p)
        bit = int(self.value >= cut)
        self.value -= bit * cut
        self.width = self.width - cut if bit else cut
        while self.width < 2**24:
            self.width <<= 8
            self.value = (self.value << 8) + next(self.bytes, 0)
        return bit

    def number(self, e, value=1):
        for _ in range(e):
            value = 2 * value + self.bit()
        return value

    def gamma(self, most):
        e = 0
        while e < most and self.bit():
            e += 1
        return self.number(e)

    def learned(self, a, b, shift=3):
        w = self.weights
        u = min(max(w[a] + w[b], -12 * 65536), 12 * 65536) + 12 * 65536
        odds = (65536 + u % 65536) << (u // 65536)
        bit = self.bit(p := (odds << 15) // (odds + 2**28))
        for key in a, b:
            w[key] = min(max(w[key] + ((32768 * bit - p) >> shift), -(2**20)), 2**20)
        return bit

    def coefficient(self, j):
        sign, e = 1 - 2 * self.bit(), 0
        while e < 61 and self.learned(
            ("kind", j >= self.c, min(e, 7)), ("recent", self.exponent, min(e, 7))
        ):
            e += 1
        self.exponent = min(e, 3)
        return sign * self.number(e)

    def instant(self, phase):
        if not self.over and self.learned(("control", 0), ("control", 1)):
            self.over, self.hold, v = self.bit(), self.bit(), self.gamma(14)
            self.level = min(max(self.level + v // 2 * (-1) ** v, -8000), 8000)
        if self.T is not None and not self.hold:
            self.z = self.z @ self.T
        tau, k, s = 2 ** (self.level / 8), len(self.atoms), 0
        if not self.over:
            activity = "by_activity", self.activity.bit_length()
            for j in range(k * self.learned(("by_count", self.count), activity)):
                if self.learned(("sum", j), ("place", min(s, 3), 4 * j // k)):
                    size = self.coefficient(j) * self.step * tau
                    self.z, s = self.z + size * self.atoms[j], s + 1
            self.count = min(s, 3)
            self.activity += 16 * min(s, 15) - (self.activity >> 3)
        return self.estimate(phase), self.scale * tau

    def estimate(self, phase):
        return self.mean + self.season[phase % len(self.season)] + self.scale * self.z


class Decoder(Cluster):
    """Format 2, for packets that come in order. Any others are dropped."""

    check = None

    def restart(self):
        super().restart()
        self.rows = self.changes = 0
        self.last, self.steps = [0, 0], [1, 1]
        self.absent, self.age = [0] * self.c, [16] * self.c
        firsts = [("resized",), *((f, s) for f in ("uneven", "off") for s in (0, 1))]
        firsts += [("lately", changes) for changes in range(4)]
        for key in firsts + [("member", i, 0) for i in range(self.c)]:
            self.weights[key] = -3 * 65536

    def receive(self, packet):
        """Return a block's ticks, estimates and bounds; None if it does not fit."""
        h, count = sha(self.seed + packet[3:]), little(packet[3:5])
        stamp = (little(packet[:3]) ^ little(h[:3])) * SPREAD % 2**24
        if stamp == little(h[3:6]) and count < 4096:
            self.restart()
            self.kind, self.unit = packet[5] >> 5, NANOSECONDS[packet[5] >> 2 & 7]
            self.check, code = 0, packet[9 if self.kind == 5 else 6 :]
        elif self.check is not None and stamp == self.check % 2**24:
            count, code = stamp >> 12, packet[3:]
        else:
            return None
        identity = sha(self.seed + packet)[:7]
        g = sha((little(identity) ^ self.check).to_bytes(7, "little"))
        stamp = (count + 1) % 4096 << 12 | identity[0] << 4 | g[4] % 16
        self.check = little(g[:4]) << 24 | stamp
        self.open(code)
        return self.block()

    def block(self):
        """Read an outline, and then its instants.

        Here weights move without the >> 3, and the first of each pair starts at −3 ×
        65536, except member[i][1]. A flag is a learned bit with a pair of its own. An
        integer is a plain sign, a plain length L of 6 bits, and v = 2ᴸ⁻¹ plus L − 1
        plain bits, or 0; if negative, it is −1 − v.

        1. In a key frame, or if a flag is 1, read a plain bit void, and the number of
           rows as gamma(15). Otherwise that number stays.
        2. Read the ticks, then the phases if the season has several, each with its own
           flags and a stride that starts at 1. A key frame's first value is an integer.
           If the flag uneven is 1, add an integer to stride. Each further value is the
           last plus stride; if uneven, a flag of 1 adds an integer. Ticks wrap as
           int64, and phases at the season's length. A void block ends here, with no
           bounds.
        3. Members start present (a = 0), with age 16. For each row, read a learned bit
           with lately[its last two values] and fresh[min(absent members younger than 2,
           2)]. If it is 1, read whether each member i flips, with member[i][a] and
           group[a][(age > 0) + (age > 3) + (age > 15)][s]. If f of the n earlier
           members with that a flipped, s = (8f + 4) // (n + 1), or 0 if f = 0. A flip
           sets the age to 0, and any other row adds 1.
        """
        rows, is_void = self.rows, False
        if not rows or self.flag("resized"):
            is_void, rows = self.bit(), self.gamma(15)
        ticks = self.series(0, rows)
        phases = self.series(1, rows) if len(self.season) > 1 else [0] * rows
        self.rows = rows
        if is_void:
            estimates = np.array([self.estimate(phase) for phase in phases])
            return ticks, estimates, np.full(estimates.shape, np.inf)
        absent = [self.absence() for _ in range(rows)]
        estimates, bounds = np.swapaxes([self.instant(p) for p in phases], 0, 1)
        return ticks, estimates, np.where(absent, np.inf, bounds)

    def flag(self, *name):
        return self.learned(name, (*name, "second"), 0)

    def integer(self):
        is_negative, length = self.bit(), self.number(6, 0)
        size = self.number(length - 1) if length else 0
        return -1 - size if is_negative else size

    def series(self, s, rows):
        values = [] if self.rows else [self.integer()]
        last = values[0] if values else self.last[s]
        if is_uneven := self.flag("uneven", s):
            self.steps[s] += self.integer()
        while len(values) < rows:
            last += self.steps[s]
            if is_uneven and self.flag("off", s):
                last += self.integer()
            values.append(last := (last + 2**63) % 2**64 - 2**63)
        self.last[s] = last
        return values

    def absence(self):
        fresh = sum(a and age < 2 for a, age in zip(self.absent, self.age, strict=True))
        bit = self.learned(("lately", self.changes), ("fresh", min(fresh, 2)), 0)
        self.changes = (2 * self.changes + bit) % 4
        n, f = [0, 0], [0, 0]
        for i, (a, age) in enumerate(zip(self.absent, self.age, strict=True)):
            share = (8 * f[a] + 4) // (n[a] + 1) if f[a] else 0
            group = "group", a, (age > 0) + (age > 3) + (age > 15), share
            flips = bit and self.learned(("member", i, a), group, 0)
            n[a], f[a] = n[a] + 1, f[a] + flips
            self.absent[i], self.age[i] = a ^ flips, 0 if flips else min(age + 1, 16)
        return list(self.absent)


class Encoder(Decoder):
    """Sends each instant as a key frame that corrects every member alone.

    It lists the bits, and runs the decoder on them to learn each one's chance.
    """

    def send(self, second, readings):
        self.restart()
        is_absent = np.isnan(readings)
        z = np.where(is_absent, 0, readings - self.estimate(0)) / self.scale
        codes = [round(value / self.step) for value in z]
        bits = "00"  # one row
        bits += f"0{second.bit_length():06b}{f'{second:b}'[1:]}0"  # its time
        bits += "00000000" * (len(self.season) > 1)  # any phase will do
        bits += "1" + "".join("01"[int(absent)] for absent in is_absent)
        bits += "01"  # the threshold stays, and there are sums
        for q in codes:
            size = f"{abs(q):b}"[1:]
            bits += f"1{int(q < 0)}{'1' * len(size)}0{size}" if q else "0"
        self.bits = map(int, bits + "0" * (len(self.atoms) - self.c))
        self.over, self.low, self.width, self.size = 0, 0, 2**32, 4
        self.block()
        scale = bytes([4 << 5 | 3 << 2 | 3])  # seconds in UTC
        body = struct.pack("<H", second % 4096) + scale + self.low.to_bytes(self.size)
        h = sha(self.seed + body)
        header = little(h[3:6]) * pow(SPREAD, -1, 2**24) % 2**24 ^ little(h[:3])
        return header.to_bytes(3, "little") + body

    def bit(self, p=16384):
        cut, bit = (self.width >> 15) * (32768 - p), next(self.bits)
        self.low, self.width = self.low + bit * cut, self.width - cut if bit else cut
        while self.width < 2**24:
            self.low, self.width = self.low << 8, self.width << 8
            self.size += 1
        return bit


class Format1Decoder(Cluster):
    """Format 1, for an operator without a season."""

    def __init__(self, path, i):
        super().__init__(path, i)
        self.crc, self.rows_before = zlib.crc32(self.seed), 0

    def receive(self, packet, n_rows):
        """Return the estimates and bounds of a block, or None if out of step."""
        before, self.rows_before = self.rows_before, self.rows_before + n_rows
        ways = (1, zlib.crc32(self.seed), packet[6:]), (0, self.crc, packet[2:])
        for is_key, crc, code in ways:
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
        self.crc = crc
        self.open(code)
        return np.swapaxes([self.instant(0) for _ in range(n_rows)], 0, 1)
