"""How a frame's pixels lie on the sky, by a WCS that means what its header meant.

Left alone, astropy takes a linear SCAMP solution under TAN for a shift of the projection's pole,
applies SIP terms whatever CTYPE says, and reads ecliptic axes as equatorial ones.
"""

import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, Floats, filled, warn
from pdfsym._base.columns import column_names, raw_columns
from pdfsym.catalog.positions import coordinates, local_axes, unit_vectors
from pdfsym.catalog.tiles import FOOTPRINT, blank_cells

_SIP = re.compile(r"(A|B|AP|BP)_(ORDER|DMAX|\d+_\d+)")
# Cards that resampling programs write. They leave an input's SIP terms behind, but not its
# distortion.
_RESAMPLED = ("NDRIZIM", "D001DATA", "D001KERN", "COMBINET", "RESAMPT1")
_SYSTEMS = ("ICRS", "FK5", "FK4", "FK4-NO-E")


def wcs_of_header(header: Any, hdus: Any = None) -> Any:
    """Return a FITS header's checked celestial WCS, or None if it has none."""
    from astropy.wcs import WCS, FITSFixedWarning

    header, types = header.copy(), [str(header.get(f"CTYPE{i}", "")) for i in (1, 2)]
    sip = [key for key in header if _SIP.fullmatch(key)]
    if "A_ORDER" in sip and not all(kind.endswith("-SIP") for kind in types):
        cards = {*header, *(hdus[0].header if hdus else ())}
        if cards.intersection(_RESAMPLED) or types[0].endswith("TPV") or _is_scamp(header, types):
            for key in sip:
                header.remove(key, remove_all=True, ignore_missing=True)
        else:
            _warn_of_sip()
            header["CTYPE1"], header["CTYPE2"] = (kind[:8] + "-SIP" for kind in types)
    if _is_scamp(header, types):
        header["CTYPE1"], header["CTYPE2"] = (kind[:5] + "TPV" for kind in types)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FITSFixedWarning)
        wcs = WCS(header, hdus)
    return check_wcs(wcs) if wcs.has_celestial else None


def check_wcs(wcs: Any) -> Any:
    """Return the celestial part of an astropy WCS, a gwcs as it is, or None for None."""
    if wcs is None:
        return None
    if _is_gwcs(wcs):
        _system(wcs)
        return wcs
    if not hasattr(wcs, "has_celestial"):
        raise ValueError(f"wcs must be an astropy WCS or a gwcs, not a {type(wcs).__name__}")
    if not wcs.has_celestial:
        raise ValueError("wcs has no celestial axes")
    wcs = wcs.celestial if wcs.naxis > 2 else wcs
    types = list(wcs.wcs.ctype)
    if _is_scamp({f"PV{i}_{m}" for i, m, _ in wcs.wcs.get_pv()}, types):
        raise ValueError(
            "the WCS has SCAMP's PV terms under the projection TAN, which astropy misreads: set "
            "CTYPE to RA---TPV and DEC--TPV before making it, or take it from pdfsym.read_frame"
        )
    if wcs.sip is not None and not all(kind.endswith("-SIP") for kind in types):
        _warn_of_sip()
    _system(wcs)
    return wcs


def sky_positions(wcs: Any, x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Return ICRS right ascensions and declinations, in degrees, of zero-based pixels."""
    if x.size == 0:
        return x, y
    if _is_gwcs(wcs):
        longitude, latitude = wcs(x, y, with_bounding_box=False)
        return _converted(longitude % 360, latitude, _system(wcs), None)
    world = wcs.all_pix2world(x, y, 0)
    return _converted(world[wcs.wcs.lng], world[wcs.wcs.lat], _system(wcs), None)


def pixel_positions(wcs: Any, ra: Floats, dec: Floats) -> tuple[Floats, Floats]:
    """Invert `sky_positions`; NaN where a position is too far off for the distortion's inverse."""
    if ra.size == 0:
        return ra, dec
    world = _converted(ra, dec, None, _system(wcs))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if _is_gwcs(wcs):
            x, y = wcs.invert(*world, with_bounding_box=False)
        else:
            x, y = wcs.world_to_pixel_values(*(world if wcs.wcs.lng == 0 else world[::-1]))
        miss = np.linalg.norm(
            unit_vectors(*sky_positions(wcs, x, y)) - unit_vectors(ra, dec), axis=0
        )
    return np.where(miss < 1e-6, x, np.nan), np.where(miss < 1e-6, y, np.nan)


def _is_gwcs(wcs: Any) -> bool:
    return hasattr(wcs, "forward_transform")


def _is_scamp(keys: Any, types: list[str]) -> bool:
    """Say whether TAN has terms on its latitude axis, for which the standard defines none."""
    latitude = 1 if types[0].startswith(("DEC-", "GLAT")) else 2
    return all(kind[4:] == "-TAN" for kind in types) and any(
        key.startswith(f"PV{latitude}_") for key in keys
    )


def _warn_of_sip() -> None:
    warn(
        "the WCS has SIP terms but no -SIP in CTYPE, and these distortion terms were applied. If "
        "the image has been resampled, they no longer hold and will bias the shear, so remove them "
        "from the header"
    )


def _system(wcs: Any) -> Any:
    """Return astropy's frame of the WCS's coordinates; None for ICRS."""
    from astropy.coordinates import Galactic
    from astropy.wcs.utils import wcs_to_celestial_frame

    if _is_gwcs(wcs):
        sky: Any = getattr(wcs.output_frame, "reference_frame", None)
        if (wcs.pixel_n_dim, wcs.world_n_dim) != (2, 2) or not hasattr(sky, "transform_to"):
            raise ValueError("the gwcs does not take two pixel axes to two celestial ones")
        if tuple(wcs.output_frame.axes_order) != (0, 1) or set(wcs.world_axis_units) != {"deg"}:
            raise ValueError("the gwcs must give longitude and then latitude, in degrees")
        return None if sky.name == "icrs" else sky
    axis, system = wcs.wcs.ctype[wcs.wcs.lng][:4], wcs.wcs.radesys
    if axis == "GLON":
        return Galactic()
    if axis != "RA--":
        raise ValueError(
            f"the WCS has the axis {axis}; only equatorial and Galactic ones can be turned to ICRS"
        )
    if system and system not in _SYSTEMS:
        raise ValueError(
            f"the WCS is in the system {system}; only {', '.join(_SYSTEMS)} can be turned to ICRS"
        )
    return None if system == "ICRS" else wcs_to_celestial_frame(wcs)


def _converted(
    longitude: Floats, latitude: Floats, source: Any, target: Any
) -> tuple[Floats, Floats]:
    from astropy.coordinates import SkyCoord

    if source is target:
        return longitude, latitude
    source, target = ("icrs" if system is None else system for system in (source, target))
    moved = SkyCoord(longitude, latitude, unit="deg", frame=source).transform_to(target)
    return moved.spherical.lon.deg, moved.spherical.lat.deg


def locate(catalog: Any, wcs: Any, what: str) -> tuple[Floats, Floats]:
    """Return stored pixel coordinates, from ra dec if there is a WCS and else from x y."""
    names = set(column_names(catalog))
    if wcs is not None and {"ra", "dec"} <= names:
        return pixel_positions(wcs, *coordinates(catalog, what))
    if not {"x", "y"} <= names:
        raise ValueError(f"{what} need the columns x y, or ra dec and a WCS; found {sorted(names)}")
    x, y = map(filled, raw_columns(catalog, "xy", what).values())
    return x, y


def sky_jacobians(wcs: Any, x: Floats, y: Floats) -> Floats:
    """Return [[du/dx, du/dy], [dv/dx, dv/dy]] in arcseconds a pixel; u is west and v north."""
    steps = np.array([[0, 0.5, -0.5, 0, 0], [0, 0, 0, 0.5, -0.5]])[..., None]
    ra, dec = np.reshape(
        sky_positions(wcs, (x + steps[0]).ravel(), (y + steps[1]).ravel()), (2, 5, -1)
    )
    _, right, left, up, down = unit_vectors(ra, dec).swapaxes(0, 1)
    axes = local_axes(ra[0], dec[0])
    return np.einsum("ikn,jkn->nij", axes, [right - left, up - down]) * np.degrees(3600.0)


def pixel_scale(wcs: Any, shape: tuple[int, ...]) -> float:
    """Return the side in arcseconds of a square with the area of the frame's middle pixel."""
    return float(np.sqrt(abs(np.linalg.det(_central_jacobian(wcs, shape)))))


def _central_jacobian(wcs: Any, shape: tuple[int, ...]) -> Floats:
    y, x = (np.array([(size - 1) / 2]) for size in shape)
    return sky_jacobians(wcs, x, y)[0]


def footprint(wcs: Any, no_data: Array, upright: "Upright | None" = None) -> dict[str, Any]:
    """Return the entries of a catalogue's meta that say where on the sky its frame has data.

    `no_data` is a plane of the frame, which may have been turned `upright`.
    """
    if wcs is None:
        return {}
    y, x = np.array([[0, 0, 1, 1], [0, 1, 1, 0]]) * np.array(no_data.shape)[:, None] - 0.5
    x, y = (x, y) if upright is None else upright.stored(x, y)
    corners = np.transpose(sky_positions(check_wcs(wcs), x, y)).ravel()
    if not np.isfinite(corners).all():
        return {}
    return {FOOTPRINT: corners.tolist(), **blank_cells(no_data)}


def split_distortion(jacobians: Floats) -> tuple[Floats, Array]:
    """Return each Jacobian's pure rotation or flip, and the shear that the rest imprints.

    A round source, in pixels turned to the sky's axes, looks sheared by that gf1 + i gf2.
    """
    left, stretch, right = np.linalg.svd(jacobians)
    inverse = np.einsum("nik,nk,njk->ijn", left, 1 / stretch, left)
    shear = (inverse[0, 0] - inverse[1, 1] + 2j * inverse[0, 1]) / (inverse[0, 0] + inverse[1, 1])
    return left @ right, shear


def sheared_to(g: Array, jacobians: Array) -> Array:
    """Return the shapes, in the Jacobians' output axes, of ellipses with these shapes in pixels."""
    (a, b), (c, d) = jacobians.transpose(1, 2, 0)
    direct, mirrored = (a + d) + 1j * (c - b), (a - d) + 1j * (c + b)
    along, across = direct + mirrored * g.conj(), direct * g + mirrored
    return (
        np.where(np.abs(along) > np.abs(across), across, along)
        / np.where(np.abs(along) > np.abs(across), along, across).conj()
    )


@dataclass(frozen=True)
class Upright:
    """The flips and transposition that bring a frame's axes nearest to west and north.

    All pixel work is done on the upright frame, so how a file is stored changes nothing.
    """

    shape: tuple[int, ...]
    """Of the frame as it is stored."""
    transposed: bool = False
    signs: tuple[int, int] = (1, 1)
    """Of the upright x and y."""

    @classmethod
    def of(cls, shape: tuple[int, ...], wcs: Any) -> "Upright":
        """Look at the WCS at the frame's centre."""
        if wcs is None:
            return cls(shape)
        J = _central_jacobian(wcs, shape)
        if not abs(np.linalg.det(J)) > 0:
            raise ValueError("the WCS is singular or undefined at the frame's centre")
        transposed = bool(abs(J[0, 1] * J[1, 0]) > abs(J[0, 0] * J[1, 1]))
        x, y = np.sign(np.diag(J[:, ::-1] if transposed else J))
        return cls(shape, transposed, (int(x), int(y)))

    def image(self, images: Array) -> Array:
        """Turn an image, or a cube of them, upright."""
        turned = images.swapaxes(-1, -2) if self.transposed else images
        return turned[..., :: self.signs[1], :: self.signs[0]]

    def position(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Take stored pixel coordinates to upright ones."""
        return self._flipped(y, x) if self.transposed else self._flipped(x, y)

    def stored(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Take upright pixel coordinates to stored ones."""
        x, y = self._flipped(x, y)
        return (y, x) if self.transposed else (x, y)

    def jacobian(self, stored: Floats) -> Floats:
        """Take derivatives by stored coordinates to those by upright ones."""
        return (stored[..., ::-1] if self.transposed else stored) * self.signs

    def _flipped(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        nx, ny = self.shape if self.transposed else self.shape[::-1]
        return (x if self.signs[0] > 0 else nx - 1 - x), (y if self.signs[1] > 0 else ny - 1 - y)
