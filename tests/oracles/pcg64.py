"""PCG64 (XSL RR 128/64) and its seeding by numpy's SeedSequence, in Python integers."""

from itertools import permutations

MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645


def hasher(constant, multiplier):
    def hashed(word):
        nonlocal constant
        word ^= constant
        constant = constant * multiplier % 2**32
        word = word * constant % 2**32
        return word ^ word >> 16

    return hashed


def mix(x, y):
    word = (0xCA01F9DD * x - 0x4973F715 * y) % 2**32
    return word ^ word >> 16


def seed_words(seed, spawn_key):
    """Four 64-bit words, from a seed below 2**128 and keys below 2**32."""
    hashed = hasher(0x43B0D7E5, 0x931E8875)
    pool = [hashed((seed >> 32 * place) % 2**32) for place in range(4)]
    for source, target in permutations(range(4), 2):
        pool[target] = mix(pool[target], hashed(pool[source]))
    for key in spawn_key:
        pool = [mix(word, hashed(key)) for word in pool]
    halves = list(map(hasher(0x8B51F9DD, 0x58F38DED), pool * 2))
    return [low | high << 32 for low, high in zip(halves[::2], halves[1::2], strict=True)]


def uniforms(seed, spawn_key, first, count):
    words = seed_words(seed, spawn_key)
    increment = 2 * (words[2] << 64 | words[3]) + 1
    state = (increment + (words[0] << 64 | words[1])) * MULTIPLIER + increment
    power = pow(MULTIPLIER, first, (MULTIPLIER - 1) << 128)  # `first` steps, as a geometric series
    state = power * state + (power - 1) // (MULTIPLIER - 1) * increment
    for _ in range(count):
        state = (state * MULTIPLIER + increment) % 2**128
        folded, turn = (state >> 64 ^ state) % 2**64, state >> 122
        yield ((folded >> turn | folded << 64 - turn) % 2**64 >> 11) / 2**53
