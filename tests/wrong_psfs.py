"""A mosaic of frames that are each measured with a PSF of the wrong shape or size."""

import warnings
from dataclasses import replace

import numpy as np
from astropy.table import vstack

import pdfsym


def frame_of(seed, number, across, shape_error, size_error, size=1024):
    """Return a frame's galaxies under the wrong PSF and under the true one, and the residuals."""
    rng = np.random.default_rng([seed, number])
    p, q = rng.normal(size=(2, 2)).clip(-2, 2) @ [1, 1j] * [0.06, shape_error]
    centre = (np.array(divmod(number, across)) - across / 2) * size * 0.2 / 3600
    sky = pdfsym.mocks.Sky(size=size, psf_g=p, stars=10, centre=(30 + centre[0], centre[1]))
    excess = size_error * rng.normal(0.5, 1.0) if size_error else 0
    model = replace(sky, psf_g=p - q, seeing=sky.seeing * (1 - np.clip(excess, -0.2, 0.3)) ** 0.5)
    frame = sky.draw(seed=rng)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pdfsym.PdfsymWarning)
        right, found = (
            pdfsym.measure_scene(frame, psf, threads=1) for psf in (frame.psf, model.psf_image())
        )
        stars = frame.sources[frame.sources["is_star"]]
        residuals = pdfsym.psf_residuals(frame, model.psf_image(), stars, threads=1)
    return found, right, residuals


def mosaic(frames):
    """Join each of those over many frames."""
    tables = [vstack(own, metadata_conflicts="silent") for own in zip(*frames, strict=True)]
    for table in tables:
        table.meta = {}
    return tables


def false_xi(wrong, right, numbers, arcminutes):
    """Return a report's false ξ+, and what the wrong PSF did add, over pairs under an angle."""
    own, scales = numbers["psf"]["correlations"], numbers["scales"]
    edges = np.geomspace(scales["theta_min"], scales["theta_max"], len(own["theta"]) + 1)
    before, after = (pdfsym.correlation(catalog, edges=edges) for catalog in (right, wrong))
    weights = after.npairs * (after.theta < arcminutes)
    return np.average([own["xi_sys"], after.xip - before.xip], 1, weights)
