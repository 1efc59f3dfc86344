"""Describe the installed pdfsym's interface and results. Run it to pin a release:

PDFSYM_ISA=baseline python tests/release/record.py tests/release/VERSION
"""

import argparse
import dataclasses
import enum
import importlib
import inspect
import json
import pickle
import pkgutil
import sys
from pathlib import Path

import numpy as np
from astropy.io import fits

import pdfsym
from pdfsym_cli import build_parser


def arguments(function):
    """Each parameter's name, kind and default."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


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
    }


def interface():
    """What each `__all__` offers, and every module through which it can be imported."""
    names = [info.name for info in pkgutil.walk_packages(pdfsym.__path__, "pdfsym.")]
    modules = [pdfsym, *(importlib.import_module(name) for name in names if "._" not in name)]
    offered = {n: getattr(m, n) for m in modules for n in getattr(m, "__all__", ())}
    return {
        name: {
            "paths": [m.__name__ for m in modules if vars(m).get(name) is thing],
            **describe(thing),
        }
        for name, thing in sorted(offered.items())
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


def scene_results():
    """What 0.2.0 added: weights that a user trained, and a noise spectrum."""
    frames = (pdfsym.mocks.Frames().draw(seed=seed) for seed in range(12))
    frame = scene_frame()
    return {
        "scene_weights": pdfsym.train_scene_weights(frames, snr_min=2),
        "noise_power": pdfsym.noise_power(frame.image, mask=frame.mask),
    }


def scene_numbers(weights):
    """Some of that frame's pixels, and its sums in four strips under these weights."""
    frame = scene_frame()
    options = {"wcs": frame.wcs, "mask": frame.mask, "weights": weights}
    rows = pdfsym.measure_scene(frame.image, frame.psf, **options)
    strip = (rows["x"].clip(0) // 96).astype(int)
    sums = {name: np.bincount(strip, rows[name]).tolist() for name in ("e1", "e2", "R")}
    return {"pixels": frame.image[::37, ::41].ravel().tolist(), **sums}


def pickled_frames(folder):
    """A mock frame, and the same as `read_frame` gives it."""
    mock = pdfsym.mocks.Frames(size=32, bad_columns=1).draw(seed=0)
    planes = [fits.PrimaryHDU(mock.image), fits.ImageHDU(mock.mask.astype("u1"), name="MASK")]
    fits.HDUList(planes).writeto(path := folder / "frame.fits")
    pickled = pickle.dumps((mock, pdfsym.read_frame(path)))
    path.unlink()
    return pickled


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
    made = results() | scene_results()
    write_lines(folder / "scene.json", scene_numbers(made["scene_weights"]))
    (folder / "frames.pickle").write_bytes(pickled_frames(folder))
    write_lines(folder / "interface.json", interface())
    write_lines(folder / "commands.json", commands())
    write_lines(folder / "numbers.json", {name: numbers(result) for name, result in made.items()})
    one_of_each = {type(result): (name, result) for name, result in reversed(made.items())}
    kept = dict(one_of_each.values())
    (folder / "results.pickle").write_bytes(pickle.dumps(kept))
    for name, result in kept.items():
        if name != "symmetrization":
            pdfsym.save_result(result, folder / f"{name}.fits")
