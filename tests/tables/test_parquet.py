"""Parquet files that pyarrow and pandas have edited, and folders of them."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from astropy import units as u
from astropy.table import Column, MaskedColumn, Table

from pdfsym import FileError, PdfsymWarning, correlation, read_catalog, shear, write_catalog
from pdfsym.io.inputs import shares_of
from pdfsym.io.tables import read_table
from samples import cap, observed


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def small(exposure="e1"):
    columns = {"ra": Column([0.1, 0.2], unit="rad"), "dec": Column([1.0, 2], unit="deg")}
    columns |= {"exposure": [exposure] * 2, "z": MaskedColumn([0.5, 0.75], mask=[0, 1])}
    return Table(columns | {"n": np.int8([1, 2])}, meta={"frame": "pixel"})


def as_astropy_writes(table, path):
    """This is also how pdfsym 0.2 wrote."""
    table.write(path)


def with_column(table, name, values):
    return table.set_column(table.schema.get_field_index(name), name, pa.array(values))


EDITS = {
    "joined": lambda a, b: pa.concat_tables([a, b]),
    "added": lambda a, _: a.append_column("w", pa.array([None, 2**60 + 1])),
    "dropped": lambda a, _: a.drop_columns(["exposure", "dec"]),
    "longer text": lambda a, _: with_column(a, "exposure", ["longer", None]),
    "another type": lambda a, _: with_column(a, "n", ["one", "two"]),
    "filtered": lambda a, _: a.filter(pc.field("n") > 5),
    "reordered": lambda a, _: a.select(a.column_names[::-1]),
}


@pytest.mark.parametrize("write", [write_catalog, as_astropy_writes])
@pytest.mark.parametrize("edit", EDITS)
def test_an_edited_file_reads_as_pyarrow_reads_it(edit, write):
    write(small(), "a.parquet")
    write(small("e10"), "b.parquet")
    edited = EDITS[edit](pq.read_table("a.parquet"), pq.read_table("b.parquet"))
    pq.write_table(edited, "edited.parquet")
    back, expected = read_table("edited.parquet"), edited.to_pydict()
    if mask := expected.pop("z.mask", None):
        expected["z"] = np.ma.array(expected["z"], mask=mask).tolist()
    assert {name: column.tolist() for name, column in back.items()} == expected
    assert (back["ra"].unit, back.meta["frame"]) == ("rad", "pixel")


def test_a_replaced_column_does_not_inherit_a_unit():
    write_catalog(small(), "a.parquet")
    pq.write_table(with_column(pq.read_table("a.parquet"), "ra", [5.7, 11.5]), "b.parquet")
    assert read_table("b.parquet")["ra"].unit is None


@pytest.mark.parametrize("ra", [0.5, 30, 200])
def test_radians_that_went_through_pandas_are_never_misread(rng, ra):
    table = observed(rng, cap(rng, 2000, ra, 0.5, 0.3), np.zeros(2000, complex))
    expected = correlation(table, edges=[1, 3], method="mean").npairs
    for name in ("ra", "dec"):
        table[name] = np.radians(np.asarray(table[name])) * u.rad
    write_catalog(table, "a.parquet")

    def pairs(frame, **options):
        frame.to_parquet("b.parquet")
        found = [
            correlation(given, edges=[1, 3], method="mean", **options).npairs
            for given in (frame, "b.parquet")
        ]
        assert found[0] == found[1]
        return found[0]

    frame = pd.read_parquet("a.parquet")
    assert pairs(frame) == expected
    assert pairs(pd.concat([frame[:900], frame[900:]])) == expected
    converted = frame.assign(ra=np.degrees(frame["ra"]), dec=np.degrees(frame["dec"]))
    with pytest.raises(ValueError, match="columns="):
        pairs(converted)
    assert pairs(converted, columns={"ra": "ra[deg]", "dec": "dec[deg]"}) == expected


def test_integers_keep_their_gaps_without_their_mask():
    table = Table({"a": MaskedColumn([1, 2], mask=[False, True]), "b": [3, 4]})
    write_catalog(table, "a.h5")
    with h5py.File("a.h5", "r+") as file:
        rows = file.pop("catalog").fields(["a", "b"])[()]
        file["catalog"] = rows
    assert read_table("a.h5")["a"].tolist() == [1, None]


def test_a_mask_is_a_mask_with_or_without_its_description():
    as_astropy_writes(small(), "a.parquet")
    pq.write_table(pq.read_table("a.parquet").replace_schema_metadata(), "b.parquet")
    assert read_table("b.parquet")["z"].tolist() == [0.5, None]
    pq.write_table(pq.read_table("a.parquet").drop_columns(["z.mask"]), "c.parquet")
    with pytest.warns(PdfsymWarning, match="z.mask, which marked them, is gone"):
        read_table("c.parquet")
    write_catalog({"a": [1, 2], "a.mask": [True, False]}, "d.parquet")
    assert read_table("d.parquet")["a"].tolist() == [1, 2]


def test_the_axes_survive_pandas(rng):
    table = observed(rng, cap(rng, 3000, 30, -5, 0.3), np.zeros(3000, complex))
    table.meta["frame"] = "pixel"
    write_catalog(table, "a.parquet")
    frame = pd.read_parquet("a.parquet").query("dec > -5").assign(w=1)
    frame.to_parquet("b.parquet")
    assert read_catalog("b.parquet").meta["frame"] == "pixel"
    with pytest.raises(ValueError, match="pixel"):
        correlation(frame, edges=[1, 2])


def test_astropy_still_reads_units_and_settings():
    write_catalog(small(), "a.parquet")
    back = Table.read("a.parquet")
    assert (back["ra"].unit, back.meta["frame"], back["exposure"][0]) == ("rad", "pixel", "e1")
    assert np.isnan(back["z"][1])


@pytest.fixture
def whole(rng):
    table = observed(rng, cap(rng, 12_000, 30, -5, 0.3), np.full(12_000, 0.02j))
    table["tile"], table["band"] = np.arange(12_000) // 1000, "g/r"
    write_catalog(table, "whole.parquet")
    pq.write_to_dataset(pq.read_table("whole.parquet"), "folder", ["band", "tile"])
    Path("folder/_SUCCESS").touch()
    return table


def test_a_partitioned_folder_is_one_catalogue(whole, run):
    back = read_catalog("folder")
    for name in whole.colnames:
        assert list(back[name]) == list(whole[name])
    assert shear("folder") == shear(whole)
    printed = json.loads(run("shear folder --where 'tile < 3' --json")[1])
    assert printed["g2"] == shear(whole[:3000]).g2
    parts = [read_table("folder", share=share) for share in shares_of("folder", 2e5)]
    assert len(parts) > 3
    np.testing.assert_array_equal(np.concatenate([part["G1"] for part in parts]), whole["G1"])


def test_the_keys_of_a_folder_get_their_types():
    keys = {"a": [1, None], "b": ["007", "8"], "c": [0.5, 2.0], "d": [True, False]}
    pq.write_to_dataset(pa.table({"x": [0, 1], **keys}), "folder", list(keys))
    assert {name: read_table("folder")[name].tolist() for name in keys} == keys


def test_what_would_spoil_a_folder_is_named(whole):
    with pytest.raises(ValueError, match="counted twice"):
        shear(["folder", next(Path("folder").rglob("*.parquet"))])
    odd = Path("folder/odd.parquet")
    for table, message in (
        (Table(whole, meta={"frame": "pixel"}), "pixel and sky"),
        (whole["ra", "dec"], "only one has the column"),
    ):
        write_catalog(table, odd, overwrite=True)
        with pytest.raises(FileError, match=rf"odd\.parquet.*{message}"):
            read_catalog("folder")
    odd.write_bytes(odd.read_bytes()[:100])
    with pytest.raises(FileError, match=r"odd\.parquet"):
        read_catalog("folder")
    shutil.rmtree("folder")
    Path("folder").mkdir()
    with pytest.raises(FileError, match="directory"):
        read_catalog("folder")
