"""Describe what the installed pdfsym's manual shows, and write its files. This pins a release:

PDFSYM_ISA=baseline python tests/release/record.py tests/release/VERSION
"""

import argparse
import dataclasses
import enum
import inspect
import json
import sys
from pathlib import Path

import numpy as np

import pdfsym
from pdfsym_cli.parser import build_parser


def arguments(function):
    """Each parameter's name, kind and default."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def attributes(kind):
    properties = inspect.getmembers(kind, lambda member: isinstance(member, property))
    return [*getattr(kind, "__dataclass_fields__", ()), *dict(properties)]


def describe(thing):
    if inspect.isfunction(thing):
        return {"arguments": arguments(thing)}
    if not inspect.isclass(thing) or issubclass(thing, BaseException):
        return {}
    if issubclass(thing, enum.Enum):
        return {"values": {member.name: member.value for member in thing}}
    methods = inspect.getmembers(thing, inspect.isfunction)
    return {
        "arguments": arguments(thing),
        "methods": {name: arguments(method) for name, method in methods if name[0] != "_"},
        "attributes": sorted(name for name in attributes(thing) if name[0] != "_"),
    }


def interface():
    """The names that the manual shows, each with its module."""
    shown = {
        pdfsym: pdfsym.__all__,
        pdfsym.mocks: pdfsym.mocks.__all__,
        pdfsym.paper: ["reproduce"],
    }
    return {
        f"{module.__name__}.{name}": describe(getattr(module, name))
        for module, names in shown.items()
        for name in sorted(names)
    }


def commands():
    """Each command's flags, with how many values they take, their defaults and choices."""
    found = next(a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        name: {
            flag: [action.nargs, repr(action.default), action.required, list(action.choices or ())]
            for action in parser._actions
            for flag in action.option_strings or [action.dest]
        }
        for name, parser in found.choices.items()
    }


def results():
    """One result of each kind, from fixed seeds. Run it with the baseline instruction set.

    Stamps are measured in double precision, as FFTW's rounding differs between processors.
    """
    rng, mock = np.random.default_rng(0), pdfsym.mocks.PointGalaxies(size=32).at_snr(30, 300)
    g1, g2 = rng.uniform(-0.03, 0.03, (2, 1000))
    stamps = mock.draw(1000, g1=g1, g2=g2, seed=0).stamps.astype(float)
    catalog = pdfsym.measure(stamps, mock.psf_image(), extended=True, jacobian=np.eye(2))
    catalog["g1_true"], catalog["g2_true"] = g1, g2
    catalog["ra"], catalog["dec"] = rng.random((2, 1000)) / 3
    lenses, two_point = {"ra": [0.1, 0.2], "dec": [0.2, 0.1]}, {"edges": [2, 6], "seed": 0}
    found = {
        "weights": pdfsym.learn_weights(catalog),
        "symmetrization": pdfsym.symmetrize(rng.standard_normal(1000)),
        "pairs": pdfsym.pair_correlation(catalog[:500], catalog[500:], bins=2, seed=0),
    }
    for method in ("pdf", "mean", "score"):
        found |= {
            f"shear_{method}": pdfsym.shear(catalog, method=method),
            f"groups_{method}": pdfsym.shear_by(catalog, "dec", 2, method=method),
            f"map_{method}": pdfsym.shear_map(catalog, cell=10, method=method),
            f"bias_{method}": pdfsym.shear_bias(catalog, groups=2, method=method),
            f"xi_{method}": pdfsym.correlation(catalog, method=method, **two_point),
            f"gt_{method}": pdfsym.tangential_shear(lenses, catalog, method=method, **two_point),
        }
    return found


def scene_frame():
    """A mock frame that uses most of its options, with nothing bright enough to be masked."""
    optics = {"psf_change": (0.02, 0.03), "centre": (30, -5), "distortion": 0.01}
    mock = pdfsym.mocks.Frames(size=384, noise_kernel=(0.2, 1, 0.2), holes=2, **optics)
    return mock.draw(g1=0.03, seed=0)


def catalogs():
    """One small catalogue of each kind."""
    mock = pdfsym.mocks.PointGalaxies(size=32).at_snr(30, 300)
    stamps = mock.draw(12, g1=0.03, seed=0).stamps
    sky = pdfsym.mocks.Sky(size=128, centre=(30, -5))
    frame, bands = sky.draw(seed=0), pdfsym.mocks.Bands(sky, "ri").draw(seed=0)
    starry = pdfsym.mocks.Frames(size=384, stars=0.4, centre=(30, -5)).draw(seed=0)
    stars = starry.sources[starry.sources["is_star"]]["x", "y"]
    return {
        "stamps": pdfsym.measure(stamps, mock.psf_image(), extended=True),
        "image": pdfsym.measure_image(frame),
        "scene": pdfsym.measure_scene(frame, snr_min=3, copies=False),
        "copies": pdfsym.measure_scene(bands, copies=True, keep_snr=15),
        "residuals": pdfsym.psf_residuals(starry, stars=stars),
    }


def further_results():
    """The kinds of result that `results` lacks, and those with patches."""
    rng, frame = np.random.default_rng(0), scene_frame()
    sources = dict(zip(("ra", "dec", "e1", "e2"), rng.uniform(-0.2, 0.2, (4, 8000)), strict=True))
    sources["z"] = rng.uniform(0.2, 0.4, 8000)
    starry = pdfsym.mocks.Frames(stars=0.4, centre=(30, -5)).draw(seed=0)
    residuals = pdfsym.psf_residuals(starry, stars=starry.sources[starry.sources["is_star"]])
    trained = (pdfsym.mocks.Sky().draw(seed=seed) for seed in range(8))
    return {
        "scene_weights": pdfsym.train_scene_weights(trained, snr_min=2),
        "noise_power": pdfsym.noise_power(frame.image, mask=frame.mask),
        "check": pdfsym.check_scene(pdfsym.mocks.Sky(size=400).draw(seed=0), precision=0.02),
        "xi_tomographic": pdfsym.correlation(
            sources, edges=[1, 4], z_edges=[0.2, 0.3, 0.4], patches=12
        ),
        "mass": pdfsym.mass_map(pdfsym.shear_map(sources, cell=6), 6),
        "cosebis": pdfsym.cosebis(sources, 1, 8, modes=2, patches=12),
        "aperture_mass": pdfsym.aperture_mass(sources, [1.5], patches=12),
        "psf_statistics": pdfsym.psf_statistics(residuals, edges=[0.3, 2], patches=20),
    }


def scene_numbers(weights):
    """Some of that frame's pixels, and its sums in four strips under these weights."""
    frame = scene_frame()
    options = {"wcs": frame.wcs, "mask": frame.mask, "weights": weights, "copies": False}
    rows = pdfsym.measure_scene(frame.image, frame.psf, **options)
    strip = (rows["x"].clip(0) // 96).astype(int)
    sums = {name: np.bincount(strip, rows[name]).tolist() for name in ("e1", "e2", "R")}
    return {"pixels": frame.image[::37, ::41].ravel().tolist(), **sums}


def contents(table):
    """A catalogue's length, the names of its settings, and a digest of each column."""

    def digest(column):
        values = np.ma.compressed(column)
        if values.dtype.kind in "SU":
            return sorted(set(values.astype(str).tolist()))
        known = np.abs(values[np.isfinite(values)], dtype=float)  # FITS has NaN for a gap
        return [len(known), float(known.sum())]

    columns = {name: digest(column) for name, column in table.items()}
    return {"rows": len(table), "meta": sorted(table.meta), "columns": columns}


def numbers(result):
    """A result's fields that are numbers."""
    values = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    plain = {k: np.asarray(x) for k, x in values.items() if isinstance(x, int | float | np.ndarray)}
    return {name: x.ravel().tolist() for name, x in plain.items() if x.dtype.kind in "fi"}


def write_lines(path, entries):
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir()
    write_lines(folder / "interface.json", interface())
    write_lines(folder / "commands.json", commands())

    one_of_each = {type(result): (name, result) for name, result in results().items()}
    del one_of_each[pdfsym.Symmetrization]
    saved = dict(one_of_each.values()) | further_results()
    write_lines(folder / "numbers.json", {name: numbers(result) for name, result in saved.items()})
    write_lines(folder / "scene.json", scene_numbers(saved["scene_weights"]))
    for name, result in saved.items():
        pdfsym.save_result(result, folder / f"{name}.fits")

    (folder / "catalogs").mkdir()
    tables = catalogs()
    write_lines(folder / "catalogs.json", {name: contents(one) for name, one in tables.items()})
    for name, table in tables.items():
        for suffix in ["fits", "h5", "parquet", "ecsv", "csv"] if name == "copies" else ["fits"]:
            pdfsym.write_catalog(table, folder / "catalogs" / f"{name}.{suffix}")
