"""The bias and precision of `measure_scene`."""

import scene_bias
import scene_defects
import scene_overlaps
import scene_peers
import scene_psfs
import scene_real
from parts import run_parts

PARTS = (
    scene_peers.precision,
    scene_real.coadd,
    scene_real.check,
    scene_psfs.routes,
    scene_bias.bias,
    scene_bias.masks,
    scene_defects.defects,
    scene_defects.stamp_defects,
    scene_defects.finders,
    scene_overlaps.overlaps,
    scene_bias.spectrum,
    scene_bias.selection,
    scene_bias.pulls,
)

if __name__ == "__main__":
    run_parts(__doc__, *PARTS)
