"""The bias, precision and speed of `measure_scene`. docs/scene.md has the results."""

import argparse
import os
import warnings
from pathlib import Path

import pdfsym
import scene_bias
import scene_defects
import scene_overlaps
import scene_peers
import scene_psfs
import scene_real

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
    "speed": scene_peers.speed,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    parser.add_argument("--scale", type=float, default=1, help="of the number of frames")
    parser.add_argument("--only", default="", help="words in the names of the cases to run")
    parser.add_argument("--plot", type=Path, default="scene.png")
    os.environ["OMP_NUM_THREADS"] = "1"
    warnings.simplefilter("ignore", pdfsym.PdfsymWarning)
    chosen = parser.parse_args()
    for part in chosen.parts:
        PARTS[part](chosen)
