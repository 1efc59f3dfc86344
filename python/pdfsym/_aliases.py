"""Import paths of earlier releases, which programs and pickles still name."""

import importlib
import sys
from types import ModuleType
from typing import Any

# Each former module, and the modules that now hold its names. A package precedes its modules.
MOVED = {
    "batch": "files.runs.batch",
    "catalog": "catalogs.rows",
    "ccd": "pixels.frames.exposure pixels.frames.psfs",
    "ccd.exposure": "pixels.frames.exposure",
    "ccd.frame": "pixels.frames.cutouts",
    "ccd.geometry": "pixels.frames.geometry pixels.frames.wcs",
    "ccd.psfs": "pixels.frames.psfs",
    "checks": "_base.checks",
    "cluster": "_base.tasks",
    "columns": "catalogs.columns",
    "constant_shear": "statistics.constant_shear",
    "counts": "fitting.counts",
    "demo": "paper.demo",
    "estimators": "pixels.estimators",
    "files.archives": "files.formats.archives",
    "files.batch": "files.runs.batch",
    "files.blocks": "files.formats.blocks",
    "files.chunks": "files.runs.chunks",
    "files.fits_io": "files.formats.fits_io",
    "files.fits_tables": "files.formats.fits_tables",
    "files.hdf5_io": "files.formats.hdf5_io",
    "files.jobs": "files.runs.jobs",
    "files.joining": "files.runs.joining",
    "files.layouts": "files.surveys.layouts",
    "files.own_text": "files.formats.own_text",
    "files.parquet_io": "files.formats.parquet_io",
    "files.shelves": "files.runs.store",
    "files.tables": "files.formats.tables",
    "files.text_io": "files.formats.text_io",
    "files.text_layout": "files.formats.text_layout",
    "flags": "catalogs.flags",
    "images": "pixels.images",
    "jobs": "files.runs.jobs",
    "methods": "fitting.methods",
    "pairs": "statistics.pairs",
    "parts": "files.runs.chunks",
    "pilots": "_base.subsamples",
    "pixels.scene.halos": "pixels.defects.discs",
    "pixels.scene.survey": "pixels.scene.prepared",
    "plots": "_base.plots",
    "progress": "_base.progress",
    "pseudo_shear": "fitting.pseudo_shear",
    "ratio": "fitting.ratio",
    "redshift": "statistics.redshift",
    "results": "_base.results",
    "rotation": "catalogs.rotation",
    "runtime": "_base.runtime",
    "saving": "statistics.saving statistics.sky.exports",
    "score": "fitting.score.weights fitting.score.catalogs",
    "score.operators": "fitting.score.operators",
    "score.weights": "fitting.score.weights fitting.score.catalogs",
    "seeds": "_base.seeds",
    "selection": "catalogs.selection",
    "sky": "statistics.bias statistics.groups statistics.sky.correlations "
    "statistics.sky.lensing statistics.sky.maps",
    "sky.bias": "statistics.bias",
    "sky.correlations": "statistics.sky.correlations",
    "sky.field": "statistics.sky.points",
    "sky.groups": "statistics.groups statistics.group_fits",
    "sky.lensing": "statistics.sky.lensing",
    "sky.maps": "statistics.sky.maps",
    "sky.patches": "statistics.sky.patches",
    "sky.profiles": "statistics.sky.profiles",
    "sky.ring_fits": "statistics.sky.bin_fits statistics.sky.engine",
    "sky.rings": "statistics.sky.pair_sums",
    "solver": "fitting.solver",
    "sphere": "catalogs.sphere",
    "symmetrization": "fitting.symmetrization",
    "threads": "_base.threads",
}
RENAMED = {
    "PILOT_SIZE": "SUBSAMPLE_SIZE",
    "MOST_COLOUR": "MOST_EXCESS",
    "Parts": "Chunks",
    "Pilot": "FirstGuess",
    "Survey": "PreparedFrame",
    "field_weights": "linear_weights",
    "frame_of": "axes_of",
    "one_frame": "one_axes",
    "pilot_rows": "subsample",
    "same_frame": "same_axes",
}
# Public names that a module once imported, and so offered, but no longer needs.
IMPORTED = {
    "files.access": "OutputExistsError check_writable whole_file",
    "files.catalogs": "Flag",
    "files.lists": "read_catalog",
    "mocks.frames": "Frame add_noise",
    "paper.demo": "Frames",
    "pixels.frames.exposure": "Stars",
    "pixels.frames.frame": "NoisePower",
    "pixels.scene.catalog": "Flag NoisePower",
    "pixels.scene.optics": "measure",
    "statistics.constant_shear": "choose_method",
    "statistics.sky.bin_fits": "Method",
    "statistics.sky.correlations": "suited",
    "statistics.sky.exports": "ShearMap write_healpix",
    "statistics.sky.maps": "choose_method",
    "statistics.sky.tiling": "Method",
}


class _Former(ModuleType):
    """A module that has moved. It looks each name up where it now lives."""

    def __init__(self, name: str) -> None:
        super().__init__(f"pdfsym.{name}", f"Now in pdfsym.{MOVED[name].split()[0]}.")
        self._homes = [f"pdfsym.{home}" for home in MOVED[name].split()]
        self.__path__ = []

    def __dir__(self) -> list[str]:
        return sorted({name for home in self._homes for name in dir(importlib.import_module(home))})

    def __getattr__(self, name: str) -> Any:
        if name == "__all__":
            return [name for name in dir(self) if not name.startswith("_")]
        if name == "__version__" or not name.startswith("__"):
            # What a module only imported was offered by it too, and is found at the top.
            for home in map(importlib.import_module, [*self._homes, "pdfsym"]):
                if hasattr(home, now := RENAMED.get(name, name)):
                    return getattr(home, now)
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")


def install() -> None:
    """Make each former module importable, and an attribute of its package."""
    homes = {
        name: thing
        for home in ("pdfsym.files.outputs", "pdfsym.fitting.methods", "pdfsym.mocks", "pdfsym")
        for name, thing in vars(sys.modules[home]).items()
    }
    for name, offered in IMPORTED.items():
        vars(importlib.import_module(f"pdfsym.{name}")).update(
            {n: homes[n] for n in offered.split()}
        )
    for name in MOVED:
        module = sys.modules[f"pdfsym.{name}"] = _Former(name)
        package, _, last = module.__name__.rpartition(".")
        setattr(sys.modules[package], last, module)
