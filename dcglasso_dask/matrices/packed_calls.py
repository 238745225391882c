"""Compiled loops over genotype calls of two bits each, in PLINK's packing.

``words`` has a row for each variant, and a 32-bit word for every 16 people. Person ``16 j + k`` has
the bits ``2 k`` and ``2 k + 1`` of word ``j``. A row of ``table`` has the value of each code.

The fast loops take the people in *planar* order, where that person has the place ``k * n_words +
j``. Neighbouring places then need the same shift, so that the loops vectorise.
"""

import numpy as np

from ..core.numba_options import compiled, inlined, inlined_in_long_sums, with_long_sums

PEOPLE_A_WORD = 16
# The number of copies of the first allele for each code.
COUNT_OF_CODE = np.array([2.0, np.nan, 1.0, 0.0])
MISSING_CODE = 1
# Four runs of this length fit the first cache.
_RUN_BYTES = 2**13


def planar_places(people: np.ndarray, n_words: int) -> np.ndarray:
    """The place in planar order of each of these people."""
    return people % PEOPLE_A_WORD * n_words + people // PEOPLE_A_WORD


def n_words_for(n_people: int) -> int:
    return -(-n_people // PEOPLE_A_WORD)


@inlined
def value_of(word: np.uint32, low_bit: np.uint32, values: tuple) -> float:
    """The one of four ``values`` whose code a word has from ``low_bit`` on."""
    is_odd, is_high = np.uint32(word & low_bit) != 0, np.uint32(word & (low_bit + low_bit)) != 0
    of_low, of_high = values[1] if is_odd else values[0], values[3] if is_odd else values[2]
    return of_high if is_high else of_low


@inlined
def values_of(table: np.ndarray, row: int) -> tuple:
    return table[row, 0], table[row, 1], table[row, 2], table[row, 3]


@compiled
def decode(words: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    """Write the values to ``out``, of shape (variants, 16, words), which is planar order."""
    for variant in range(len(words)):
        values = values_of(table, variant)
        for k in range(PEOPLE_A_WORD):
            low_bit = np.uint32(1 << 2 * k)
            for j in range(words.shape[1]):
                out[variant, k, j] = value_of(words[variant, j], low_bit, values)


@inlined_in_long_sums
def _plus(sums: tuple, value: float, by: tuple) -> tuple:
    a, b, c, d = sums
    return a + value * by[0], b + value * by[1], c + value * by[2], d + value * by[3]


@inlined
def _four_runs(rows: np.ndarray, first: int, start: int, stop: int) -> tuple:
    """A run of each of four rows. Past the end, the last row is repeated."""
    last = len(rows) - 1
    a, b, c, d = first, min(first + 1, last), min(first + 2, last), min(first + 3, last)
    return rows[a, start:stop], rows[b, start:stop], rows[c, start:stop], rows[d, start:stop]


@inlined
def _add_four(out: np.ndarray, row: int, first: int, sums: tuple) -> None:
    for k in range(min(4, out.shape[1] - first) if row < len(out) else 0):
        out[row, first + k] += sums[k]


@with_long_sums
def add_products(values: np.ndarray, vectors: np.ndarray, out: np.ndarray) -> None:
    """Add ``values @ vectors.T`` to ``out``, where the rows of both are long.

    BLAS would first copy the values, which takes longer than all of this. Four rows meet four
    vectors at a time, so that the sums stay in registers.
    """
    zero, step = values.dtype.type(0), _RUN_BYTES // values.itemsize
    for start in range(0, values.shape[1], step):
        for row in range(0, len(values), 4):
            a, b, c, d = _four_runs(values, row, start, start + step)
            for vector in range(0, len(vectors), 4):
                p, q, r, s = _four_runs(vectors, vector, start, start + step)
                sa = sb = sc = sd = zero, zero, zero, zero
                for i in range(len(a)):
                    by = p[i], q[i], r[i], s[i]
                    sa, sb = _plus(sa, a[i], by), _plus(sb, b[i], by)
                    sc, sd = _plus(sc, c[i], by), _plus(sd, d[i], by)
                _add_four(out, row, vector, sa)
                _add_four(out, row + 1, vector, sb)
                _add_four(out, row + 2, vector, sc)
                _add_four(out, row + 3, vector, sd)


@inlined
def _code(words: np.ndarray, variant: int, person: int) -> int:
    return words[variant, max(person >> 4, 0)] >> 2 * (person & 15) & 3


@compiled
def decode_people(
    words: np.ndarray, table: np.ndarray, people: np.ndarray, out: np.ndarray
) -> None:
    """Write the values of these people to ``out``, of shape (variants, people)."""
    for variant in range(len(words)):
        for i in range(len(people)):
            out[variant, i] = table[variant, _code(words, variant, people[i])]


@compiled
def repack(words: np.ndarray, people: np.ndarray, out: np.ndarray) -> None:
    """Pack the calls of just these people into ``out``."""
    for variant in range(len(words)):
        for j in range(out.shape[1]):
            word = 0
            for k in range(min(PEOPLE_A_WORD, len(people) - PEOPLE_A_WORD * j)):
                word |= _code(words, variant, people[PEOPLE_A_WORD * j + k]) << 2 * k
            out[variant, j] = word


@inlined
def _n_set(bits: np.uint32) -> np.uint32:
    """How many bits are set, where only even ones can be."""
    pairs = np.uint32((bits + (bits >> 2)) & 0x33333333)
    return np.uint32(np.uint32((pairs + (pairs >> 4)) & 0x0F0F0F0F) * np.uint32(0x01010101)) >> 24


@compiled
def count_codes(words: np.ndarray, mask: np.ndarray, out: np.ndarray) -> None:
    """Count the codes 1 to 3 into ``out``, among the people whose low bit is set in ``mask``."""
    for variant in range(len(words)):
        n_odd = n_high = n_both = np.uint32(0)
        for j in range(words.shape[1]):
            odd, high = (
                np.uint32(words[variant, j] & mask[j]),
                np.uint32(words[variant, j] >> 1 & mask[j]),
            )
            n_odd = np.uint32(n_odd + _n_set(odd))
            n_high = np.uint32(n_high + _n_set(high))
            n_both = np.uint32(n_both + _n_set(np.uint32(odd & high)))
        out[variant, 1], out[variant, 2], out[variant, 3] = n_odd - n_both, n_high - n_both, n_both
