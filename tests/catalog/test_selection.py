import pytest
from astropy.table import MaskedColumn, Table

from pdfsym.catalog.selection import Condition

TABLE = Table(
    {
        "a": [1, 2, 3, 4],
        "z": MaskedColumn([0.1, 0.5, 0.9, 0], mask=[0, 0, 0, 1]),
        "band": [b"r", b"i", b"r", b"r"],
    }
)


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("a > 2", [3, 4]),
        ("0.3 < z <= 0.9", [2, 3]),
        ("not z > 0.3", [1]),
        ("band == 'r' and (a < 2 or abs(-a) ** 2 / 2 == 8)", [1, 4]),
        ("a < 9 ** 9 ** 9 ** 9", [1, 2, 3, 4]),
    ],
)
def test_conditions(text, rows):
    assert list(TABLE["a"][Condition(text)(TABLE)]) == rows


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').getcwd()", "may hold only"),
        ("a.real > 0", "may hold only"),
        ("[x for x in a]", "may hold only"),
        ("a > 1 & z < 2", "may hold only"),
        ("a >", "cannot parse"),
        ("b > 1", "no column b"),
        ("a + 1", "must compare"),
        ("band > 1", "mixes text and numbers"),
        ("'x' * 10**9 == band", "mixes text and numbers"),
    ],
)
def test_anything_else_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        Condition(text)(TABLE)
