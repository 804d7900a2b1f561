"""A block of codes as bytes, by adaptive binary range coding.

docs/packets.md describes the formats. They use only integers, so every machine reads
them alike. One routine both writes and reads, which keeps the two in step.
"""

from typing import NamedTuple

import numpy as np

from graphcs._runtime.aliases import Array
from graphcs._runtime.jit import lean_kernel
from graphcs.adaptive._ends import Block
from graphcs.adaptive._model import Model
from graphcs.adaptive._steering import MAX_LEVEL

# A coder's memory starts with what it knows of the last instants.
_LEVEL, _HOLD, _COUNT, _ACTIVITY, _EXPONENT = range(5)
# Then come tables of weights. A bit's log-odds are the sum of two, in 1/65536 of log₂.
_CONTROL, _BY_COUNT, _BY_ACTIVITY, _BY_PLACE = 5, 7, 11, 23
_BY_KIND, _BY_EXPONENT, _BY_SUM = 39, 55, 87
_ONE = 65536
# A weight moves by its error, shifted down by this. Outlines must learn from few bits.
_SLOW, _FAST = 3, 0

# In format 2, the memory for outlines follows: what it knows of the last block,
_ROWS, _CHANGES, _LAST, _STEP = 0, 1, 2, 4
# pairs of weights, tables of weights,
_RESIZED, _UNEVEN, _OFF_STEP, _BY_CHANGES, _BY_FRESH, _BY_AGE = 6, 8, 12, 16, 20, 23
# and for each member: whether it is absent, since how many instants, and two weights.
_MEMBERS = 87
_OLD = 16
MAX_ROWS = 2**16 - 1


class Outline(NamedTuple):
    """What format 2 says of a block before its sums: when, and who."""

    series: Array  # a row of the instants' ticks, and under a season one of phases
    absent: Array  # (instants, members); no rows in a void block, which has only times


class _Coder(NamedTuple):
    data: Array
    # The interval's low end (when reading, the value less that), its width, and the
    # number of bytes that have moved.
    registers: Array
    reads: bool


def first_memory(counts: Array) -> Array:
    """Return a new coder's memory, which expects each sum as often as in training."""
    memory = np.zeros(_BY_SUM + len(counts), np.int64)
    memory[_CONTROL] = -6 * _ONE
    bit_lengths = np.frexp(np.append(counts + 1, (counts + 1).sum()))[1]
    memory[_BY_SUM:] = (bit_lengths[:-1] - bit_lengths[-1]).clip(-16) * _ONE
    return memory


def first_outline_memory(n_members: int) -> Array:
    """Return the rest for format 2, which expects even times and no absence."""
    memory = np.zeros(_MEMBERS + 4 * n_members, np.int64)
    memory[_STEP:_RESIZED] = 1
    memory[_RESIZED:_BY_CHANGES:2] = memory[_BY_CHANGES:_BY_FRESH] = -3 * _ONE
    memory[_MEMBERS:].reshape(-1, 4)[:] = 0, _OLD, -3 * _ONE, 0
    return memory


def last_outline(model: Model, memory: Array) -> tuple[int, int, int, int]:
    """Return the last block's number of rows, its step, and its last tick and phase."""
    return tuple(_of_outlines(model, memory)[[_ROWS, _STEP, _LAST, _LAST + 1]].tolist())


def encode(
    model: Model, memory: Array, block: Block, outline: Outline | None = None
) -> bytes:
    """Write a block, and update `memory`. A block in which nothing happens is empty."""
    # No bit costs more than 13.
    most = 2 * block.codes.size + 16 * len(block.codes) + 8
    if outline is not None:
        most += 2 * outline.absent.size + 12 * outline.series.size + 64
    data = np.zeros(most + 110 * np.count_nonzero(block.codes), np.uint8)
    coder = _Coder(data, np.array([0, 2**32, 0]), False)
    if outline is not None:
        past, count = _of_outlines(model, memory), outline.series.shape[1]
        _code_size(coder, past, count, not len(outline.absent))
        _code_outline(coder, past, *outline)
    _code_block(coder, memory, model.atoms.shape[1], block)
    low, width, size = coder.registers.tolist()
    # End on the value in the interval that has the most zero bytes, which are implied.
    ends = (-(-low >> bits) << bits for bits in (32, 24))
    value = next(end for end in ends if end < low + width)
    number = (int.from_bytes(data[:size].tobytes()) << 32) + value
    return number.to_bytes(size + 4).rstrip(b"\0")


def decode(model: Model, memory: Array, code: bytes, count: int) -> Block:
    """Read `count` instants, and update `memory`. Any bytes give some block."""
    block = Block.blank(model, count)
    _code_block(_reader(code), memory, model.atoms.shape[1], block)
    return block


def decode_outlined(
    model: Model, memory: Array, code: bytes, has_season: bool
) -> tuple[Block, Outline] | None:
    """Read a block of format 2, and update `memory`; None if no encoder wrote it."""
    coder, past, c = _reader(code), _of_outlines(model, memory), model.atoms.shape[1]
    count, is_void = _code_size(coder, past, 1, False)
    series = np.zeros((1 + has_season, count), np.int64)
    block = Block.blank(model, count)
    outline = Outline(series, np.ones((count, c), bool))
    _code_outline(coder, past, series, outline.absent[: 0 if is_void else count])
    if is_void:
        block.holds[:] = 1
    else:
        _code_block(coder, memory, c, block)
    return (block, outline) if len(code) <= coder.registers[2] else None


def _reader(code: bytes) -> _Coder:
    code = code.ljust(4, b"\0")
    registers = np.array([int.from_bytes(code[:4]), 2**32, 4])
    return _Coder(np.frombuffer(bytearray(code), np.uint8), registers, True)


def _of_outlines(model: Model, memory: Array) -> Array:
    return memory[_BY_SUM + len(model.atoms) :]


@lean_kernel
def _code_size(
    coder: _Coder, memory: Array, count: int, is_void: bool
) -> tuple[int, bool]:
    """Code the number of instants, and whether the block is void."""
    is_new = is_void or count != memory[_ROWS]
    if memory[_ROWS] and not _flag(coder, memory, _RESIZED, is_new):
        return memory[_ROWS], False
    is_void = _plain_bits(coder, int(is_void), 1) == 1
    return _gamma(coder, count, 15), is_void


@lean_kernel
def _code_outline(coder: _Coder, memory: Array, series: Array, absent: Array) -> None:
    for which in range(len(series)):
        _code_series(coder, memory, which, series[which])
    memory[_ROWS] = series.shape[1]
    for t in range(len(absent)):
        _code_absence(coder, memory, absent[t])


@lean_kernel
def _code_series(coder: _Coder, memory: Array, which: int, values: Array) -> None:
    """Code integers that mostly go on from the last block by a constant step."""
    last, step, start = memory[_LAST + which], memory[_STEP + which], 0
    if not memory[_ROWS]:
        last = values[0] = _integer(coder, values[0])
        start = 1
    count, n_on_step, distance = len(values) - start, 0, step
    for t in range(start, len(values)):
        distance = values[t] - (values[t - 1] if t else last)
        n_on_step += distance == step
    is_uneven = _flag(coder, memory, _UNEVEN + 2 * which, n_on_step < count)
    if is_uneven:
        step += _integer(coder, 0 if n_on_step else distance - step)
    for t in range(start, len(values)):
        last += step
        if is_uneven and _flag(coder, memory, _OFF_STEP + 2 * which, values[t] != last):
            last += _integer(coder, values[t] - last)
        values[t] = last
    memory[_LAST + which], memory[_STEP + which] = last, step


@lean_kernel
def _code_absence(coder: _Coder, memory: Array, absent: Array) -> None:
    """Code which members fell silent at an instant, and which came back.

    They often do so together, so each one's odds follow the share of those before it
    that did. Short gaps are the most common, so the odds follow a gap's age too.
    """
    changes, n_fresh = False, 0
    for i in range(len(absent)):
        at = _MEMBERS + 4 * i
        changes |= absent[i] != memory[at]
        n_fresh += memory[at] == 1 and memory[at + 1] < 2
    lately, fresh = _BY_CHANGES + memory[_CHANGES] % 4, _BY_FRESH + min(n_fresh, 2)
    changes = _learned_bit(coder, memory, lately, fresh, changes, _FAST)
    memory[_CHANGES] = (2 * memory[_CHANGES] + changes) % 4

    # Of the members so far: those that were absent, fell silent, and came back.
    n_absent = n_left = n_back = 0
    for i in range(len(absent)):
        at = _MEMBERS + 4 * i
        was, age, flips = memory[at] & 1, memory[at + 1], False
        if changes:
            n_like, n_flips = (n_absent, n_back) if was else (i - n_absent, n_left)
            share = (8 * n_flips + 4) // (n_like + 1) if n_flips else 0
            group = _BY_AGE + 32 * was + 8 * ((age > 0) + (age > 3) + (age >= _OLD))
            flips = absent[i] != was
            flips = _learned_bit(
                coder, memory, at + 2 + was, group + share, flips, _FAST
            )
            n_absent += was
            n_back += flips and was == 1
            n_left += flips and was == 0
        absent[i] = memory[at] = was != flips
        memory[at + 1] = 0 if flips else min(age + 1, _OLD)


@lean_kernel
def _code_block(coder: _Coder, memory: Array, n_members: int, block: Block) -> None:
    """Write `block`, or read into it; the values passed down count only in writing."""
    k, quiet_from, is_over = block.codes.shape[1], _quiet_from(block), False
    for t in range(len(block.codes)):
        codes, change = block.codes[t], block.levels[t] - memory[_LEVEL]
        is_new = change != 0 or block.holds[t] != memory[_HOLD]
        if not is_over and _learned_bit(
            coder, memory, _CONTROL, _CONTROL + 1, is_new, _SLOW
        ):
            # Stopping here keeps a packet short, however many instants are left.
            is_over = _plain_bits(coder, int(t >= quiet_from), 1) == 1
            memory[_HOLD] = _plain_bits(coder, block.holds[t], 1)
            level = memory[_LEVEL] + _level_change(coder, change)
            memory[_LEVEL] = min(max(level, -MAX_LEVEL), MAX_LEVEL)
        block.levels[t], block.holds[t] = memory[_LEVEL], memory[_HOLD]
        if is_over:
            continue

        count, sends = 0, _any(codes)
        activity = _BY_ACTIVITY + _bit_length(memory[_ACTIVITY] & 2047)
        last_count = _BY_COUNT + memory[_COUNT] % 4
        if _learned_bit(coder, memory, last_count, activity, sends, _SLOW):
            for j in range(k):
                place = _BY_PLACE + 4 * min(count, 3) + 4 * j // k
                if _learned_bit(
                    coder, memory, _BY_SUM + j, place, codes[j] != 0, _SLOW
                ):
                    codes[j] = _coefficient(coder, memory, codes[j], j >= n_members)
                    count += 1
        memory[_COUNT] = min(count, 3)
        memory[_ACTIVITY] += 16 * min(count, 15) - (memory[_ACTIVITY] >> 3)


@lean_kernel
def _quiet_from(block: Block) -> int:
    """Return the instant from which no sum is sent and the threshold stays."""
    t = len(block.codes)
    while t and not _any(block.codes[t - 1]):
        if (
            block.levels[t - 1] != block.levels[-1]
            or block.holds[t - 1] != block.holds[-1]
        ):
            break
        t -= 1
    return t


@lean_kernel
def _any(codes: Array) -> bool:
    found = False
    for j in range(len(codes)):
        found |= codes[j] != 0
    return found


@lean_kernel
def _coefficient(coder: _Coder, memory: Array, value: int, is_wide: bool) -> int:
    """Code a sign, the exponent in unary, and the bits below the leading one."""
    is_negative = _plain_bits(coder, int(value < 0), 1)
    exponent, wanted = 0, _bit_length(abs(value)) - 1
    while exponent < 61:
        kind = _BY_KIND + 8 * is_wide + min(exponent, 7)
        recent = _BY_EXPONENT + 8 * (memory[_EXPONENT] % 4) + min(exponent, 7)
        if not _learned_bit(coder, memory, kind, recent, exponent < wanted, _SLOW):
            break
        exponent += 1
    memory[_EXPONENT] = min(exponent, 3)
    size = (1 << exponent) + _plain_bits(coder, abs(value), exponent)
    return -size if is_negative else size


@lean_kernel
def _level_change(coder: _Coder, change: int) -> int:
    """Code 0, 1, -1, 2, -2, … as 1, 2, 3, …."""
    number = _gamma(coder, 2 * abs(change) + (change <= 0), 14)
    return -(number // 2) if number % 2 else number // 2


@lean_kernel
def _gamma(coder: _Coder, number: int, most: int) -> int:
    """Code a number from 1 to 2 ** (most + 1) - 1 in Elias' gamma code."""
    exponent = 0
    while exponent < most and _plain_bits(coder, int(number >> exponent > 1), 1):
        exponent += 1
    return (1 << exponent) + _plain_bits(coder, number, exponent)


@lean_kernel
def _integer(coder: _Coder, value: int) -> int:
    """Code any int64: a sign, a length, and the bits below the leading one."""
    is_negative = _plain_bits(coder, int(value < 0), 1)
    size = ~value if value < 0 else value
    length = _plain_bits(coder, _bit_length(size), 6)
    size = (1 << (length - 1)) + _plain_bits(coder, size, length - 1) if length else 0
    return ~size if is_negative else size


@lean_kernel
def _flag(coder: _Coder, memory: Array, pair: int, bit: bool) -> bool:
    """Code a bit of an outline that has a pair of weights to itself."""
    return _learned_bit(coder, memory, pair, pair + 1, bit, _FAST)


@lean_kernel
def _learned_bit(
    coder: _Coder, memory: Array, one: int, other: int, bit: bool, shift: int
) -> bool:
    """Code a bit by the odds of two weights, and move both toward it."""
    power = min(max(memory[one] + memory[other], -12 * _ONE), 12 * _ONE) + 12 * _ONE
    odds = (_ONE + power % _ONE) << (power // _ONE)  # 2 ** power, in straight pieces
    chance = (odds << 15) // (odds + (_ONE << 12))
    bit = _bit(coder, chance, bit)
    move = ((bit << 15) - chance) >> shift
    memory[one] = min(max(memory[one] + move, -16 * _ONE), 16 * _ONE)
    memory[other] = min(max(memory[other] + move, -16 * _ONE), 16 * _ONE)
    return bit


@lean_kernel
def _plain_bits(coder: _Coder, value: int, count: int) -> int:
    """Code the lowest `count` bits of `value` at even odds, the highest first."""
    found = 0
    for place in range(count - 1, -1, -1):
        found = 2 * found + _bit(coder, 2**14, (value >> place) & 1 == 1)
    return found


@lean_kernel
def _bit(coder: _Coder, chance: int, bit: bool) -> bool:
    """Code a bit that is 1 with this chance in 32768. A 0 takes the lower part."""
    data, registers = coder.data, coder.registers
    low, width, at = registers[0], registers[1], registers[2]
    cut = (width >> 15) * (2**15 - chance)
    if coder.reads:
        bit = low >= cut
    if bit:
        low += -cut if coder.reads else cut
    width = width - cut if bit else cut
    while width < 2**24:
        if coder.reads:
            low = (low << 8) + (np.int64(data[at]) if at < len(data) else 0)
        else:
            carry, place = low >> 24, at
            while carry:
                carry += np.int64(data[place])
                data[place], carry, place = carry & 255, carry >> 8, place - 1
            low = (low & (2**24 - 1)) << 8
        width, at = width << 8, at + 1
    registers[0], registers[1], registers[2] = low, width, at
    return bit


@lean_kernel
def _bit_length(number: int) -> int:
    length = 0
    while number >> length:
        length += 1
    return length
