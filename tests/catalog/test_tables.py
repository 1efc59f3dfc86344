import pickle

import numpy as np
from astropy.table import Table

from pdfsym._base.columns import table_of


def test_a_table_is_as_astropy_would_make_it():
    columns = {
        "a": np.arange(3.0),
        "b": np.array(["x", "yy", "z"]),
        "c": np.ma.masked_array([3, 2, 1], [0, 1, 0]),
    }
    found, usual = table_of(columns, {"k": 1}), Table(columns, meta={"k": 1}, copy=False)
    assert np.shares_memory(found["a"], columns["a"])
    for name in columns:
        assert type(found[name]) is type(usual[name])
        assert str(found[name].info) == str(usual[name].info)
        assert found[name].info.parent_table is found
    for table in (found, usual):
        table["a"].name, table["c"].unit = "renamed", "deg"
        table["b"].meta["own"] = 1
        table.add_index("renamed")
        table.add_row([7, "w", 0])
        table.sort("b")
    assert pickle.loads(pickle.dumps(found)).pformat() == usual.pformat()
    assert (found.meta, found.loc[7.0]["b"], found["c"].meta) == ({"k": 1}, "w", {})
