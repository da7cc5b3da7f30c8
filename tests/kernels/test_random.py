"""The generator against its published algorithm, and against theory."""

import numpy as np
import pytest
from scipy import special, stats

from mcsim.stream import SHARDS, Stream
from mcsim_kernels import ziggurat
from mcsim_kernels.lanes import WIDTH

MASK = 2**64 - 1


def xoshiro256_plus_plus(state, count):
    def rotate(word, bits):
        return (word << bits | word >> (64 - bits)) & MASK

    s = [int(word) for word in state]
    for _ in range(count):
        yield (rotate((s[0] + s[3]) & MASK, 23) + s[0]) & MASK
        shifted = (s[1] << 17) & MASK
        s[2] ^= s[0]
        s[3] ^= s[1]
        s[1] ^= s[2]
        s[0] ^= s[3]
        s[2] ^= shifted
        s[3] = rotate(s[3], 45)


def as_uniform(words):
    return [((word >> 12) + 0.5) / 2**52 for word in words]


def test_reference_generator_gives_the_published_sequence():
    assert list(xoshiro256_plus_plus([1, 2, 3, 4], 3)) == [41943041, 58720359, 3588806011781223]


def test_every_lane_and_the_scalar_generator_are_xoshiro():
    stream = Stream(1)
    start = stream.state.copy()
    drawn = np.concatenate([stream.uniform(40 * WIDTH), stream.uniform(60 * WIDTH + 5)])
    for lane in range(WIDTH):
        expected = as_uniform(xoshiro256_plus_plus(start[lane : 4 * WIDTH : WIDTH], 100))
        assert drawn[lane : 100 * WIDTH : WIDTH].tolist() == expected
    assert drawn[-5:].tolist() == as_uniform(xoshiro256_plus_plus(start[-4:], 5))


def test_ziggurat_regions_have_the_right_areas():
    slot = np.sqrt(np.pi / 2) / ziggurat.SLOTS
    layers = ziggurat.EDGES[:-1] * np.diff(ziggurat.HEIGHTS[:-1], prepend=0)
    np.testing.assert_allclose(layers, slot, rtol=1e-11)
    assert ziggurat.REGION_AREAS.sum() == pytest.approx((ziggurat.SLOTS - ziggurat.LAYERS) * slot, rel=1e-10)
    chances = ziggurat.REGION_KEEP + np.bincount(ziggurat.REGION_ALIAS, 1 - ziggurat.REGION_KEEP, ziggurat.SLOTS)
    np.testing.assert_allclose(chances / chances.sum(), ziggurat.REGION_AREAS / ziggurat.REGION_AREAS.sum(), atol=1e-14)


@pytest.mark.parametrize("length", [1 << 20, 63])
def test_normal_numbers_fill_equal_bins_equally(length):
    stream = Stream(2)
    numbers = np.concatenate([stream.normal(length) for _ in range(8 if length > 100 else 20_000)])
    counts = np.bincount((special.ndtr(numbers) * 2000).astype(int), minlength=2000)
    assert abs(stats.chisquare(counts).statistic - 1999) < 4 * np.sqrt(2 * 1999)


def test_far_tail_counts():
    stream, blocks, size = Stream(3), 4000, 1 << 17
    far = np.concatenate([(u := stream.normal(size))[np.abs(u) > 3.5] for _ in range(blocks)])
    for level in (3.5, 4, ziggurat.EDGES[0], 4.5, 5, 5.4):
        expected = blocks * size * special.ndtr(-level)
        for side in (1, -1):
            assert abs(np.count_nonzero(side * far > level) - expected) < 4 * np.sqrt(expected)
    tail = np.abs(far[np.abs(far) > ziggurat.EDGES[0]])
    assert stats.kstest(tail, stats.truncnorm(ziggurat.EDGES[0], np.inf).cdf).pvalue > 1e-4


def assert_uncorrelated(rows):
    for values in (rows, rows**2):
        scores = np.corrcoef(values)[np.triu_indices(len(rows), 1)] * np.sqrt(rows.shape[1])
        assert np.abs(scores).max() < 4.8
        assert abs((scores**2).mean() - 1) < 4 * np.sqrt(2 / len(scores))


def test_lanes_and_successive_steps_are_independent():
    assert_uncorrelated(Stream(4).normal(50_000, 8 * WIDTH).T)


def test_shards_and_neighbouring_seeds_are_independent():
    streams = [Stream(seed, SHARDS, shard) for seed in range(4) for shard in range(16)]
    assert_uncorrelated(np.array([stream.normal(50_000) for stream in streams]))


def test_first_numbers_of_shards_are_normal():
    firsts = [Stream(5, SHARDS, shard).normal(64)[0] for shard in range(3000)]
    assert stats.kstest(firsts, "norm").pvalue > 1e-4
