"""A block of codes as bytes, by adaptive binary range coding.

docs/packets.md gives the format to the bit. It uses only integers, so every machine
reads it alike. One routine both writes and reads, which keeps the two in step.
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
    bit_lengths = np.frexp(np.r_[counts + 1, (counts + 1).sum()])[1]
    memory[_BY_SUM:] = (bit_lengths[:-1] - bit_lengths[-1]).clip(-16) * _ONE
    return memory


def encode(model: Model, memory: Array, block: Block) -> bytes:
    """Write a block, and update `memory`. A block in which nothing happens is empty."""
    # No bit costs more than 13.
    most = 2 * block.codes.size + 16 * len(block.codes) + 8
    data = np.zeros(most + 110 * np.count_nonzero(block.codes), np.uint8)
    coder = _Coder(data, np.array([0, 2**32, 0]), False)
    _code_block(coder, memory, model.atoms.shape[1], block)
    low, width, size = coder.registers.tolist()
    # End on the value in the interval that has the most zero bytes, which are implied.
    ends = (-(-low >> bits) << bits for bits in (32, 24))
    value = next(end for end in ends if end < low + width)
    number = (int.from_bytes(data[:size].tobytes()) << 32) + value
    return number.to_bytes(size + 4).rstrip(b"\0")


def decode(model: Model, memory: Array, code: bytes, count: int) -> Block:
    """Read `count` instants, and update `memory`. Any bytes give some block."""
    block, code = Block.blank(model, count), code.ljust(4, b"\0")
    registers = np.array([int.from_bytes(code[:4]), 2**32, 4])
    coder = _Coder(np.frombuffer(bytearray(code), np.uint8), registers, True)
    _code_block(coder, memory, model.atoms.shape[1], block)
    return block


@lean_kernel
def _code_block(coder: _Coder, memory: Array, n_members: int, block: Block) -> None:
    """Write `block`, or read into it; the values passed down count only in writing."""
    k, quiet_from, is_over = block.codes.shape[1], _quiet_from(block), False
    for t in range(len(block.codes)):
        codes, change = block.codes[t], block.levels[t] - memory[_LEVEL]
        is_new = change != 0 or block.holds[t] != memory[_HOLD]
        if not is_over and _learned_bit(coder, memory, _CONTROL, _CONTROL + 1, is_new):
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
        if _learned_bit(coder, memory, _BY_COUNT + memory[_COUNT] % 4, activity, sends):
            for j in range(k):
                place = _BY_PLACE + 4 * min(count, 3) + 4 * j // k
                if _learned_bit(coder, memory, _BY_SUM + j, place, codes[j] != 0):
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
        if not _learned_bit(coder, memory, kind, recent, exponent < wanted):
            break
        exponent += 1
    memory[_EXPONENT] = min(exponent, 3)
    size = (1 << exponent) + _plain_bits(coder, abs(value), exponent)
    return -size if is_negative else size


@lean_kernel
def _level_change(coder: _Coder, change: int) -> int:
    """Code 0, 1, -1, 2, -2, … as 1, 2, 3, … in Elias' gamma code."""
    number, exponent = 2 * abs(change) + (change <= 0), 0
    while exponent < 14 and _plain_bits(coder, int(number >> exponent > 1), 1):
        exponent += 1
    number = (1 << exponent) + _plain_bits(coder, number, exponent)
    return -(number // 2) if number % 2 else number // 2


@lean_kernel
def _learned_bit(coder: _Coder, memory: Array, one: int, other: int, bit: bool) -> bool:
    """Code a bit by the odds of two weights, and move both toward it."""
    power = min(max(memory[one] + memory[other], -12 * _ONE), 12 * _ONE) + 12 * _ONE
    odds = (_ONE + power % _ONE) << (power // _ONE)  # 2 ** power, in straight pieces
    chance = (odds << 15) // (odds + (_ONE << 12))
    bit = _bit(coder, chance, bit)
    move = ((bit << 15) - chance) >> 3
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
