"""Indexed and ragged arrays on plain numbers."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import runrecon as rr

YEARS, AGES = range(1990, 1994), range(1, 4)


@pytest.fixture
def table():
    return rr.Indexed(np.arange(12.0).reshape(4, 3), YEARS, AGES)


def test_views_share_memory_and_keep_their_indices(table):
    row, column, block = table[1991], table[:, 2], table[1991:1993, range(2, 4)]
    assert (row.axes, column.axes, block.axes) == ((AGES,), (YEARS,), (range(1991, 1993), range(2, 4)))
    row[2] = -1
    assert column[1991] == block[1991, 2] == table.T[2][1991] == table.shift(0, 0)[1, 1] == -1
    copy = block.copy()
    block += 10
    assert (table[1992, 3], copy[1992, 3]) == (18, 8)


@pytest.mark.parametrize("seed", range(20))
def test_subscripts_agree_with_numpy(seed):
    random = np.random.default_rng(seed)
    shape = random.integers(1, 5, random.integers(1, 5))
    firsts, plain = random.integers(-3, 2000, len(shape)).tolist(), random.normal(size=shape)
    array = rr.Indexed(plain, *(range(first, first + n) for first, n in zip(firsts, shape, strict=True)))
    for _ in range(10):
        ours, theirs = [], []
        for first, length in zip(firsts, shape[: random.integers(1, len(shape) + 1)], strict=False):
            low, high = sorted(random.integers(0, length, 2).tolist())
            forms = [
                (first + low, low),
                (range(first + low, first + high + 1), slice(low, high + 1)),
                (slice(None),) * 2,
            ]
            for key, part in zip((ours, theirs), forms[random.integers(3)], strict=True):
                key.append(part)
        np.testing.assert_array_equal(np.asarray(array[tuple(ours)]), plain[tuple(theirs)])
        array[tuple(ours)] = plain[tuple(theirs)] = random.normal(size=plain[tuple(theirs)].shape)
        np.testing.assert_array_equal(np.asarray(array), plain)


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ((1994, 1), "The index 1994 is outside axis 1, which runs from 1990 to 1993"),
        ((1990, 0), "The index 0 is outside axis 2, which runs from 1 to 3"),
        (-1, "The index -1 is outside"),
        (slice(1990, 1995), "The index 1994 is outside"),
        (slice(None, -1), "cannot count back"),
        ([1990, 1999], "The index 1999 is outside"),
        (1990.5, "not a whole number"),
        ((1990, 1, 1), "takes 2 indices, not 3"),
    ],
)
def test_a_wrong_index_is_refused(table, key, message):
    with pytest.raises(rr.InputError, match=message):
        table[key]
    with pytest.raises(rr.InputError, match=message):
        table[key] = 1


def test_arithmetic_needs_the_same_indices(table):
    column = table[:, 1]
    with pytest.raises(rr.InputError, match="indices 1991 to 1993 and indices 1990 to 1992 do not match"):
        column[1991:] - column[:1993]
    assert list(column[1991:] - column[:1993].shift(1991)) == [3, 3, 3]
    assert (np.ones(3) * table * table[1990] + column[:, None]).axes == (YEARS, AGES)
    with pytest.raises(rr.InputError, match=r"shape \(4,\) cannot be assigned"):
        table[1990] = column


def test_products_sums_and_functions(table):
    plain = np.asarray(table)
    for found, expected, axes in [
        (table @ table[1991], plain @ plain[1], (YEARS,)),
        (table.T @ table, plain.T @ plain, (AGES, AGES)),
        (table.sum(axis=0), plain.sum(axis=0), (AGES,)),
        (np.outer(table[:, 1], table[1990]), np.outer(plain[:, 0], plain[0]), (YEARS, AGES)),
        (special.gammaln(table + 1), special.gammaln(plain + 1), (YEARS, AGES)),
        (table[:, 2].cumsum(), plain[:, 1].cumsum(), (YEARS,)),
        (rr.apply(jnp.tril, table), np.tril(plain), (YEARS, AGES)),
    ]:
        assert found.axes == axes
        np.testing.assert_allclose(np.asarray(found), expected)


def test_integer_arrays_truncate_and_can_index(table):
    whole = rr.Indexed([1.9, -1.9, 0], AGES, integer=True)
    whole[3] = 2.99
    assert [(type(x), x) for x in whole] == [(int, 1), (int, -1), (int, 2)]
    picked = table[:, 1][abs(whole) + 1990]
    assert (picked.axes, list(picked)) == ((AGES,), [3, 3, 6])


def test_ragged_arrays():
    ragged = rr.Ragged([rr.zeros(range(1, 3)), rr.zeros(range(5, 9))])
    ragged[:] = 1
    ragged[2, 8] = 3
    ragged[1] = [4, 5]
    ragged *= 2
    assert (np.exp(ragged - ragged).sum(), ragged.sum(), ragged[2].axes) == (6, 30, (range(5, 9),))
    with pytest.raises(rr.InputError, match="The index 3 is outside"):
        ragged[1, 3]


def test_arrays_survive_pickling_and_jax(table):
    for again in pickle.loads(pickle.dumps(table)), jax.tree.map(np.asarray, table):
        assert (again.axes, again[1993, 3]) == (table.axes, 11)
