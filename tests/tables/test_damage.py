"""A damaged table is refused, and one that another tool has edited is not."""

from pathlib import Path

import fitsio
import h5py
import numpy as np
import pandas as pd
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.table import Table

import pdfsym
from pdfsym import PdfsymWarning, read_catalog, write_catalog

ROWS = 30_000


@pytest.fixture
def table(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Table(dict(zip(("e1", "e2", "ra", "dec"), rng.normal(0, 0.2, (4, ROWS)), strict=True)))


def overwrite(name, share, data):
    content = bytearray(Path(name).read_bytes())
    at = int(share * len(content))
    content[at : at + len(data)] = data
    Path(name).write_bytes(content)


@pytest.mark.parametrize("name", ["c.fits", "c.h5", "c.parquet"])
@pytest.mark.parametrize("data", [b"\x5a\xa5", bytes(4096)], ids=["two bytes", "a block"])
def test_damaged_data_are_refused_but_can_be_read_anyway(table, name, data, run):
    write_catalog(table, name)
    overwrite(name, 0.4, data)
    with pytest.raises(ValueError, match=rf"{name}: it is damaged.*checksum.*verify=False"):
        pdfsym.shear(name)
    assert [run(f"shear {name} {flag}")[0] for flag in ("", "--no-verify")] == [1, 0]
    salvaged = read_catalog(name, verify=False)
    changed = np.any([salvaged[column] != table[column] for column in table.colnames], axis=0)
    assert 0 < changed.sum() <= 513


def test_damage_anywhere_in_the_data_is_found(table, rng):
    for name in ("c.fits", "c.h5", "c.parquet", "c.fits.gz"):
        for share in rng.uniform(0.05, 0.9, 8):
            write_catalog(table, name, overwrite=True)
            overwrite(name, share, bytes(rng.integers(16, 50_000)))
            with pytest.raises(ValueError, match=name):
                read_catalog(name)


def test_anothers_checksum_counts_too(table):
    fits.table_to_hdu(table).writeto("c.fits", checksum=True)
    assert len(read_catalog("c.fits")) == ROWS
    overwrite("c.fits", 0.5, bytes(100))
    with pytest.raises(ValueError, match="fails its checksum"):
        pdfsym.shear("c.fits", max_memory=1)


def test_cfitsio_and_astropy_accept_every_checksum_that_we_write(table, run):
    write_catalog(table, "catalog.fits")
    lines = [
        "simulate -n 20 --size 32 -o one.fits --seed 1",
        "simulate -n 33 --size 32 -o three.fits --seed 2",
        "measure one.fits three.fits -o joined.fits",
        "map catalog.fits --nside 64 --healpix healpix.fits -o map.fits",
        "correlation catalog.fits --edges 1 2 --sacc xi.fits",
    ]
    assert [run(line)[0] for line in lines] == [0] * len(lines)
    names = sorted(Path().glob("*.fits"))
    assert len(names) == 7
    for name in names:
        with fitsio.FITS(name) as hdus, fits.open(name) as again:
            for hdu in hdus:
                hdu.verify_checksum()
            assert all(hdu.verify_datasum() == 1 for hdu in again)


def by_table(name, **options):
    edited = Table.read(name, **options)[:100]
    edited["e1"] = 0.125
    edited.write(name, overwrite=True, **options)


def by_hdus(name):
    with fits.open(name, memmap=False) as hdus:
        hdus[1].data["e1"] = 0.125
        hdus.writeto(name, overwrite=True)


def by_update(name):
    with fits.open(name, "update") as hdus:
        hdus[1].data["e1"] = 0.125


def by_data_and_header(name):
    data, header = fits.getdata(name, header=True, memmap=False)
    data["e1"] = 0.125
    fits.writeto(name, data, header, overwrite=True)


def by_fitsio(name):
    with fitsio.FITS(name, "rw") as hdus:
        hdus[1].write_column("e1", np.full(ROWS, 0.125))
        hdus[1].insert_column("more", np.ones(ROWS))


def by_h5py(name):
    with h5py.File(name, "r+") as file:
        file["catalog"]["e1"] = np.full(ROWS, 0.125)


def by_pandas(name):
    pd.read_parquet(name)[:100].assign(e1=0.125).to_parquet(name)


def by_spreadsheet(name):
    settings, header, *rows = Path(name).read_text().splitlines()
    rows = [f"0.125,{row.partition(',')[2]}" for row in rows[:100]]
    Path(name).write_text("\r\n".join([f"{settings},,,", header, *rows]))


@pytest.mark.parametrize(
    ("name", "edit"),
    [
        *(("c.fits", x) for x in (by_table, by_hdus, by_update, by_data_and_header, by_fitsio)),
        ("c.ecsv", by_table),
        ("c.txt", lambda name: by_table(name, format="ascii.basic")),
        ("c.csv", by_spreadsheet),
        ("c.h5", by_h5py),
        ("c.parquet", by_pandas),
    ],
)
def test_an_edited_file_opens(table, name, edit):
    write_catalog(table, name)
    edit(name)
    assert set(read_catalog(name)["e1"]) == {0.125}


@pytest.mark.parametrize("name", ["c.csv", "c.ecsv", "c.txt"])
@pytest.mark.parametrize("stump", [0, 30])
def test_text_that_has_lost_rows_is_refused(table, name, stump):
    write_catalog(table[:20], name)
    lines = Path(name).read_text().splitlines(keepends=True)
    Path(name).write_text("".join(lines[:-5]) + lines[-5][:stump])
    with pytest.raises(ValueError, match=r"written with 20 rows.*--no-verify"):
        read_catalog(name)
    assert read_catalog(name, verify=False)["dec"].tolist() == table["dec"][:15].tolist()


def test_a_frame_with_a_stale_checksum_opens_also_from_bzip2(table, rng):
    image = rng.normal(size=(200, 200))
    fits.writeto("frame.fits", image, checksum=True)
    overwrite("frame.fits", 0.5, bytes(8))
    with pytest.warns(PdfsymWarning, match="fails its DATASUM"):
        assert np.count_nonzero(pdfsym.read_frame("frame.fits").image != image) <= 2
    fits.writeto("frame.fits.bz2", image)
    np.testing.assert_array_equal(pdfsym.read_frame("frame.fits.bz2").image, image)


def test_a_damaged_part_of_a_run_is_measured_again(table):
    mock = pdfsym.mocks.PointGalaxies(size=32)
    np.save("psf.npy", mock.psf_image())
    np.save("a.npy", mock.draw(300, seed=0).stamps)
    options = {"psf": "psf.npy", "overwrite": True}
    pdfsym.measure_files(["a.npy", "missing.npy"], "out.fits", **options)
    first = read_catalog("out.fits")
    overwrite(next(Path("out.fits.parts").glob("*.fits")), 0.7, bytes(999))
    assert pdfsym.measure_files("a.npy", "out.fits", **options).resumed == 0
    np.testing.assert_array_equal(read_catalog("out.fits")["G1"], first["G1"])


@pytest.mark.parametrize(
    "unit", ["nJy", "mag(AB)", "km / (Mpc s)", "hourangle", "solMass", "degrees"]
)
def test_units_come_back_from_fits_and_convert(table, unit):
    expected = u.deg if unit == "degrees" else u.Unit(unit)
    hdu = fits.table_to_hdu(table[:3])
    hdu.header["TUNIT1"] = unit
    hdu.writeto("theirs.fits")
    table["e1"].unit = expected
    write_catalog(table[:3], "ours.fits")
    for name in ("theirs.fits", "ours.fits"):
        assert read_catalog(name)["e1"].unit.to(expected, 2) == pytest.approx(2)


@pytest.mark.parametrize("units", ["rad,rad,,", "[radians],(rad),-,-", "# rad,rad,,"])
def test_a_line_of_units_is_used(table, units):
    Path("c.csv").write_text(f"ra,dec,e1,e2\n{units}\n0.5,0.25,0.1,0.2\n0.6,0.25,0.2,0.1\n")
    assert read_catalog("c.csv")["ra"].quantity.to_value("deg")[0] == pytest.approx(28.6479)
