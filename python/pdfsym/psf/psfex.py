"""PSFEx models, drawn without loss."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, Floats, positive

from .images import resampled
from .protocol import Psf

_POSITIONS = {
    f"{axis}{kind}_IMAGE": axis for axis in "XY" for kind in ("", "WIN", "PSF", "MODEL", "PEAK")
}


@dataclass(frozen=True)
class PsfEx(Psf):
    """A polynomial of images, in a source's position or other columns of SExtractor's."""

    knows_sampling = True

    basis: Array
    step: float
    """Pixels between its samples."""
    variables: tuple[tuple[str, float, float], ...]
    """Each one's name, zero and scale."""
    powers: tuple[tuple[int, ...], ...]
    """Of the variables, for each image."""

    @classmethod
    def of(cls, basis: Array, cards: Mapping[str, Any]) -> "PsfEx":
        """Take PSF_MASK, and the cards of its header by their upper-case names."""
        axes = range(1, int(cards.get("POLNAXIS", 0)) + 1)
        try:
            variables = tuple(
                (str(cards[f"POLNAME{i}"]).strip(), cards[f"POLZERO{i}"], cards[f"POLSCAL{i}"])
                for i in axes
            )
            groups = np.array([cards[f"POLGRP{i}"] for i in axes], int)
            degrees = {group: int(cards[f"POLDEG{group}"]) for group in groups}
            step = positive("PSF_SAMP", cards["PSF_SAMP"])
            basis = np.asarray(basis, float).reshape(-1, cards["PSFAXIS2"], cards["PSFAXIS1"])
        except KeyError as error:
            raise ValueError(f"the PSFEx model lacks the card {error}") from None
        # The first variable's power changes fastest.
        every = (p[::-1] for p in itertools.product(*(range(degrees[g] + 1) for g in groups[::-1])))
        powers = tuple(
            p for p in every if all(np.dot(p, groups == g) <= most for g, most in degrees.items())
        )
        if len(powers) != len(basis):
            raise ValueError(f"the PSFEx model has {len(basis)} images for {len(powers)} terms")
        return cls(basis, step, variables, powers)

    @classmethod
    def from_galsim(cls, model: Any) -> "PsfEx":
        """Take a galsim.des.DES_PSFEx."""
        if model.wcs is not None:
            raise ValueError("give the PSFEx model without a WCS, so that it stays in pixels")
        cards = {"POLNAXIS": 2, "POLGRP1": 1, "POLGRP2": 1, "POLDEG1": model.fit_order}
        cards |= {"POLNAME1": "X_IMAGE", "POLZERO1": model.x_zero, "POLSCAL1": model.x_scale}
        cards |= {"POLNAME2": "Y_IMAGE", "POLZERO2": model.y_zero, "POLSCAL2": model.y_scale}
        cards |= {"PSFAXIS2": model.basis.shape[1], "PSFAXIS1": model.basis.shape[2]}
        return cls.of(model.basis, cards | {"PSF_SAMP": model.sample_scale})

    @property
    def needs(self) -> list[str]:
        return [name for name, _, _ in self.variables if name not in _POSITIONS]

    def draw(self, x: Floats, y: Floats, **properties: Floats) -> Floats:
        images = resampled(self.basis, 1 / self.step)
        if len(images) == 1:
            return images[0]
        given = {**properties, "X": x + 1, "Y": y + 1}
        scaled = [
            (given[_POSITIONS.get(name, name)] - zero) / scale
            for name, zero, scale in self.variables
        ]
        terms = np.prod(np.array(scaled).T[:, None] ** np.array(self.powers), axis=-1)
        return np.tensordot(terms, images, 1)
