"""The bias and precision of `measure_scene`. docs/scene.md has the results."""

import scene_bias
import scene_defects
import scene_overlaps
import scene_peers
import scene_psfs
import scene_real
from parts import run_parts

PARTS = {
    "precision": scene_peers.precision,
    "coadd": scene_real.coadd,
    "check": scene_real.check,
    "routes": scene_psfs.routes,
    "bias": scene_bias.bias,
    "masks": scene_bias.masks,
    "defects": scene_defects.defects,
    "stamp-defects": scene_defects.stamp_defects,
    "finders": scene_defects.finders,
    "overlaps": scene_overlaps.overlaps,
    "spectrum": scene_bias.spectrum,
    "selection": scene_bias.selection,
    "pulls": scene_bias.pulls,
}

if __name__ == "__main__":
    run_parts(__doc__, PARTS, "scene.png")
