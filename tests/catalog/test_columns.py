import numpy as np
import pytest
from astropy.table import Table

from pdfsym import remove_field_distortion
from pdfsym._base.columns import put_column
from pdfsym.catalog.rows import with_columns
from samples import constant


def test_no_column_of_a_users_is_lost_to_a_clash():
    theirs = Table({"R": [1], "R_external": [2]})
    joined = with_columns(Table({"R": [3]}), theirs)
    put_column(theirs, "R", [3])
    for table in (joined, theirs):
        assert dict(table[0]) == {"R": 3, "R_external": 2, "R_external_external": 1}


def test_the_field_distortion_is_not_removed_twice(rng):
    catalog = constant(rng, 10)
    catalog["gf1"], catalog["gf2"] = np.full((2, 10), 0.01)
    with pytest.raises(ValueError, match="already"):
        remove_field_distortion(remove_field_distortion(catalog))
