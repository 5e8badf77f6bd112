"""The numba kernels that decompress one block of a bz2 stream. On any doubtful input they give up, and libbz2 decides.

libbz2 spends most of its time waiting on memory, as it inverts the Burrows-Wheeler transform by following one chain of
900,000 random links. Here the chain is cut into segments, and many are followed at once, each in its own lane. numba
checks no bounds, so every count and index is checked here.

Throughout, `words` is the input as 32-bit words, and `bit` and `end` are the current and final offsets in it, in bits.
"""

from typing import Any, Final

import numpy as np
from numba import int64, njit, uint32

from lfda_stream.core.arrays import Vector

REFUSED: Final = -1
LARGEST_BLOCK: Final = 900_000  # bytes, at compression level 9
PADDING_WORDS: Final = 4  # zero words after the input, since bits are read before the end is checked
LANES: Final = 32  # the number of segments that are followed at once
LANE_BYTES: Final = LARGEST_BLOCK + 64  # one segment may be the whole chain
_SEGMENT = 1024  # one row in this many starts a segment
# The format's limits on Huffman coding. `_GROUP` symbols in a row share one table.
_MAX_TABLES, _MAX_SYMBOLS, _LONGEST_CODE, _MAX_SELECTORS, _GROUP = 6, 258, 20, 18002, 50
_QUICK_BITS = 10  # a code of up to this length is decoded by a single lookup
_SHORT_RUN, _SCAN_BYTES = 4, 128  # bytes that are written, and bytes that are scanned, without a branch
_RUN_START = 4  # after this many equal bytes, the next byte counts the further repeats
_CRC_POLYNOMIAL = 0x04C11DB7
_signed: Any = np.int64
_unsigned: Any = np.uint64  # as an index, it spares numba the test for a negative one


@njit(int64(uint32[::1], int64, int64), cache=True, nogil=True)  # the signature avoids one compilation per constant
def _peek(words: Vector, bit: int, count: int) -> int:
    """Return `count` bits, at most 32, from the offset `bit` of the big-endian words."""
    index = _unsigned(bit >> 5)
    pair = _unsigned(words[index]) << _unsigned(32) | _unsigned(words[index + _unsigned(1)])
    return _signed(pair << _unsigned(bit & 31) >> _unsigned(64 - count))


@njit(cache=True, nogil=True)
def read_block(words: Vector, bit: int, end: int, rows: Vector) -> tuple[int, int, int]:
    """Undo a block's Huffman and move-to-front coding into `rows`, which has room for the largest block allowed.

    `bit` is the offset after the block's checksum. Return the bit offset after the block (or `REFUSED`), its size in
    bytes, and the origin row of its Burrows-Wheeler transform.
    """
    used = np.zeros(256, np.uint8)
    if bit + 41 > end or _peek(words, bit, 1):  # this bit marks a randomised block, obsolete since 1999
        return REFUSED, 0, 0
    origin = _peek(words, bit + 1, 24)
    bit, count = _read_used_bytes(words, bit + 25, end, used)
    if not count or bit + 18 > end:
        return REFUSED, 0, 0
    tables, groups = _peek(words, bit, 3), _peek(words, bit + 3, 15)
    if not (2 <= tables <= _MAX_TABLES and 1 <= groups <= _MAX_SELECTORS):
        return REFUSED, 0, 0
    selectors, lengths = np.empty(groups, np.uint8), np.empty((tables, count + 2), np.uint8)
    bit = _read_selectors(words, bit + 18, end, tables, selectors)
    if bit != REFUSED:
        bit = _read_lengths(words, bit, end, lengths)
    if bit == REFUSED:
        return REFUSED, 0, 0
    bit, size = _read_symbols(words, bit, end, selectors, lengths, used, rows)
    return (bit, size, origin) if bit != REFUSED and origin < size else (REFUSED, 0, 0)


@njit(cache=True, nogil=True)
def _read_used_bytes(words: Vector, bit: int, end: int, used: Vector) -> tuple[int, int]:
    """Read the byte values that occur in a block into `used`. Return the next bit offset and their number."""
    sixteens, bit, count = _peek(words, bit, 16), bit + 16, 0
    for high in range(16):
        if sixteens >> (15 - high) & 1:
            if bit + 16 > end:
                return bit, 0
            for low in range(16):
                if _peek(words, bit + low, 1):
                    used[count] = 16 * high + low
                    count += 1
            bit += 16
    return bit, count


@njit(cache=True, nogil=True)
def _read_selectors(words: Vector, bit: int, end: int, tables: int, selectors: Vector) -> int:
    """Read which Huffman table each group of symbols uses. Return the next bit offset, or `REFUSED`.

    The selectors are move-to-front ranks, written in unary.
    """
    recent = np.empty(tables, np.int64)
    for table in range(tables):
        recent[table] = table
    for group in range(selectors.size):
        rank = 0
        while rank < tables and _peek(words, bit + rank, 1):
            rank += 1
        bit += rank + 1
        if rank == tables or bit > end:
            return REFUSED
        selectors[group] = recent[rank]
        for place in range(rank, 0, -1):
            recent[place] = recent[place - 1]
        recent[0] = selectors[group]
    return bit


@njit(cache=True, nogil=True)
def _read_lengths(words: Vector, bit: int, end: int, lengths: Vector) -> int:
    """Read the delta-coded length of each symbol's Huffman code. Return the next bit offset, or `REFUSED`."""
    for table in range(lengths.shape[0]):
        length, bit = _peek(words, bit, 5), bit + 5
        for symbol in range(lengths.shape[1]):
            while bit < end and 1 <= length <= _LONGEST_CODE and _peek(words, bit, 1):
                length, bit = length + 1 - 2 * _peek(words, bit + 1, 1), bit + 2
            if bit >= end or not 1 <= length <= _LONGEST_CODE:
                return REFUSED
            lengths[table, symbol], bit = length, bit + 1
    return bit


@njit(cache=True, nogil=True)
def _make_code(lengths: Vector, quick: Vector, limits: Vector, offsets: Vector, symbols: Vector) -> bool:
    """Fill the decoding tables of a canonical Huffman code, and return whether the code is valid.

    It is valid if every string of bits starts with exactly one code.
    """
    code, rank = 0, 0
    for length in range(1, _LONGEST_CODE + 1):
        offsets[length] = rank - code
        for symbol in range(lengths.size):
            if lengths[symbol] == length:
                if code >> length:
                    return False
                spare = _QUICK_BITS - length
                for rest in range(1 << spare if spare >= 0 else 0):
                    quick[code << spare | rest] = symbol << 5 | length
                symbols[rank], rank, code = symbol, rank + 1, code + 1
        limits[length], code = code << (_LONGEST_CODE - length), code << 1
    return bool(limits[_LONGEST_CODE] == 1 << _LONGEST_CODE)


@njit(cache=True, nogil=True)
def _read_symbols(
    words: Vector, bit: int, end: int, selectors: Vector, lengths: Vector, used: Vector, rows: Vector
) -> tuple[int, int]:
    """Decode a block's symbols into `rows`. Return the next bit offset (or `REFUSED`) and the number of bytes.

    Symbols 0 and 1 are the digits of the length of a run of the latest byte, the last symbol ends the block, and the
    others are move-to-front ranks.
    """
    tables, last_symbol = lengths.shape[0], lengths.shape[1] - 1
    quick, symbols = np.zeros((tables, 1 << _QUICK_BITS), np.int16), np.zeros((tables, _MAX_SYMBOLS), np.int32)
    limits, offsets = np.zeros((tables, _LONGEST_CODE + 1), np.int32), np.zeros((tables, _LONGEST_CODE + 1), np.int32)
    is_valid = np.empty(tables, np.int64)
    for table in range(tables):
        is_valid[table] = _make_code(lengths[table], quick[table], limits[table], offsets[table], symbols[table])
    ranks, size, digits = np.arange(256).astype(np.uint8), 0, 0
    for table in selectors:
        if not is_valid[table]:
            break
        for _ in range(_GROUP):
            bits = _peek(words, bit, _LONGEST_CODE)
            entry = _signed(quick[table, _unsigned(bits >> (_LONGEST_CODE - _QUICK_BITS))])
            symbol, length = entry >> 5, entry & 31
            if not entry:
                length = _QUICK_BITS + 1
                while bits >= limits[table, length]:
                    length += 1
                symbol = _signed(symbols[table, (bits >> (_LONGEST_CODE - length)) + offsets[table, length]])
            bit += length
            if bit > end or symbol == last_symbol:
                return (bit if bit <= end else REFUSED), size
            run, digits = (1 << (digits + symbol), digits + 1) if symbol < 2 else (1, 0)
            if size + run > rows.size:
                return REFUSED, 0
            byte = used[_move_to_front(ranks, max(symbol - 1, 0))]
            if run <= _SHORT_RUN <= rows.size - size:  # the excess is overwritten later
                for row in range(_SHORT_RUN):
                    rows[_unsigned(size + row)] = byte
            else:
                for row in range(size, size + run):
                    rows[_unsigned(row)] = byte
            size += run
    return REFUSED, 0


@njit(cache=True, inline="always")
def _move_to_front(ranks: Vector, rank: int) -> int:
    """Return the index in `ranks` that has this rank, and give it rank 0. Those that were before it move back.

    Going through all 256 takes a few vector instructions. Stopping at the rank costs more, in mispredicted branches.
    """
    found, zero, wanted = np.uint8(0), np.uint8(0), np.uint8(rank)
    for index in range(256):
        old = ranks[index]
        found = np.uint8(found | (np.uint8(index) if old == wanted else zero))
        ranks[index] = zero if old == wanted else np.uint8(old + np.uint8(old < wanted))
    return _signed(found)


@njit(cache=True, nogil=True)
def invert_bwt(rows: Vector, origin: int, lanes: Vector, text: Vector) -> None:
    """Invert the Burrows-Wheeler transform into `text`, which is as long as `rows`. `lanes` is scratch space."""
    _link(rows)
    first = _signed(rows[origin] >> 8)
    starts, ends, following = _follow_segments(rows, first % _SEGMENT, lanes)
    done, segment = 0, first // _SEGMENT
    while done < text.size:  # the chain of a periodic text is a short cycle, which is followed several times
        count = min(ends[segment] - starts[segment], text.size - done)
        source, target = lanes[starts[segment] :], text[done:]
        for index in range(count):
            target[index] = source[index]
        done, segment = done + count, following[segment]


@njit(cache=True, nogil=True)
def _link(rows: Vector) -> None:
    """Write the number of each row's successor into the bits above its byte.

    The successors are a permutation whatever the bytes are, so following them never leaves the array.
    """
    counts = np.zeros((4, 256), np.int32)  # four histograms, since one would stall on a run of equal bytes
    for row in range(rows.size):
        counts[row & 3, rows[row]] += 1
    places = np.empty(256, np.int64)
    places[0] = 0
    for byte in range(255):
        places[byte + 1] = places[byte] + counts[0, byte] + counts[1, byte] + counts[2, byte] + counts[3, byte]
    for row in range(rows.size):
        byte = _signed(rows[row]) & 255
        rows[_unsigned(places[byte])] |= np.uint32(row << 8)
        places[byte] += 1


@njit(cache=True, nogil=True)
def _follow_segments(rows: Vector, phase: int, lanes: Vector) -> tuple[Vector, Vector, Vector]:
    """Follow every segment of the chain, and write its bytes into `lanes`. No row is in two segments.

    A segment starts at each row whose number is `phase` modulo `_SEGMENT`. Return where in `lanes` each starts and
    ends, and which segment follows it.
    """
    count = (rows.size - phase + _SEGMENT - 1) // _SEGMENT
    starts, ends, following = np.empty(count, np.int64), np.empty(count, np.int64), np.empty(count, np.int64)
    begun = busy = min(LANES, count)
    segments, at, places = np.empty(busy, np.int64), np.empty(busy, np.int64), np.empty(busy, np.int64)
    for lane in range(busy):
        segments[lane], at[lane] = lane, lane * _SEGMENT + phase
        starts[lane] = places[lane] = lane * LANE_BYTES
    step = 0
    while busy:
        for lane in range(busy):
            entry = rows[_unsigned(at[lane])]
            lanes[_unsigned(places[lane] + step)], at[lane] = entry, entry >> 8
        step += 1
        for lane in range(busy - 1, -1, -1):
            if at[lane] & (_SEGMENT - 1) == phase:
                ends[segments[lane]], following[segments[lane]] = places[lane] + step, at[lane] // _SEGMENT
                if begun < count:
                    segments[lane], at[lane], starts[begun] = begun, begun * _SEGMENT + phase, places[lane] + step
                    begun += 1
                else:
                    busy -= 1
                    segments[lane], at[lane], places[lane] = segments[busy], at[busy], places[busy]
    return starts, ends, following


@njit(cache=True, nogil=True)
def expand_runs(text: Vector, result: Vector) -> int:
    """Undo the initial run-length encoding into `result`, and return the size in bytes, or `REFUSED`.

    If the size exceeds that of `result`, the caller must try again with a larger array.
    """
    size, place = 0, 0
    while place < text.size:
        last = _next_run(text, place)
        if last == text.size - 1:
            return REFUSED  # its count is missing
        plain = min(last + 1, text.size) - place
        more = _signed(text[last + 1]) if last < text.size else 0
        if size + plain + more <= result.size:
            source, target = text[place:], result[size:]
            for index in range(plain):
                target[index] = source[index]
            for index in range(more):
                target[plain + index] = source[plain - 1]
        size, place = size + plain + more, last + 2
    return size


@njit(cache=True, nogil=True)
def _next_run(text: Vector, place: int) -> int:
    """Return the index of the last of the next four equal bytes, or the text's size if there are none."""
    last = place + _RUN_START - 1
    while last + _SCAN_BYTES <= text.size and not _has_run(text, last):
        last += _SCAN_BYTES
    while last < text.size and not _ends_run(text, last):
        last += 1
    return int(min(last, text.size))


@njit(cache=True, inline="always")
def _has_run(text: Vector, first: int) -> bool:
    """Return whether four equal bytes end at any of the `_SCAN_BYTES` indices from `first`."""
    found = False
    for step in range(_SCAN_BYTES):
        found |= _ends_run(text, first + step)
    return found


@njit(cache=True, inline="always")
def _ends_run(text: Vector, last: int) -> bool:
    byte = text[_unsigned(last)]
    one, two, three = text[_unsigned(last - 1)], text[_unsigned(last - 2)], text[_unsigned(last - 3)]
    return bool((byte == one) & (byte == two) & (byte == three))


def _crc_tables() -> Vector:
    """Return the CRC lookup tables. Row n gives what a byte adds to the checksum from n bytes before the end."""
    tables = np.empty((8, 256), np.uint32)
    value = np.arange(256, dtype=np.uint32) << 24
    for table in tables:
        for _ in range(8):
            value = value << 1 ^ (value >> 31) * np.uint32(_CRC_POLYNOMIAL)
        table[:] = value
    return tables


_CRC: Final = _crc_tables()


@njit(cache=True, nogil=True)
def checksum(data: Vector) -> int:
    """Return bz2's CRC-32 of the data, computed eight bytes at a time."""
    crc, whole = np.uint32(0xFFFFFFFF), data.size // 8 * 8
    for start in range(0, whole, 8):
        ahead = np.uint32(0)
        for index in range(4):
            ahead ^= _CRC[7 - index, np.uint8(data[_unsigned(start + index)] ^ crc >> (24 - 8 * index))]
            ahead ^= _CRC[3 - index, data[_unsigned(start + 4 + index)]]
        crc = np.uint32(ahead)
    for index in range(whole, data.size):
        crc = np.uint32(crc << 8) ^ _CRC[0, np.uint8(crc >> 24 ^ data[index])]
    return _signed(crc) ^ 0xFFFFFFFF
