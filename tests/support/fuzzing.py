"""Inputs for property-based tests and fuzzing."""

from hypothesis import strategies as st

NUMBERS = st.floats(-1e100, 1e100) | st.integers(-(10**15), 10**15)
PATTERNS = st.integers(1, 4).flatmap(
    lambda size: st.lists(st.lists(NUMBERS, min_size=size, max_size=size), max_size=8)
)
SCRAPS = [
    b"[",
    b"]",
    b"{",
    b"}",
    b",",
    b'"',
    b"-",
    b"e99",
    b"e400",
    b"null",
    b"\\ud800",
    b"\xff",
    b"9" * 30,
]
JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=30),
    lambda inner: (
        st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=3), inner, max_size=2)
    ),
    max_leaves=12,
)


def mutate(data, rng):
    data = bytearray(data)
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(data))
        data[at : at + rng.randint(0, 3)] = rng.choice([*SCRAPS, b"", rng.randbytes(1)])
    return bytes(data)
