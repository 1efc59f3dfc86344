"""The bias of the plain call, on the independent sky."""

import sys

import defaults_scenes
import defaults_stamps
from parts import run_parts
from scene_frames import INDEPENDENT

PARTS = (
    defaults_scenes.weak,
    defaults_scenes.strong,
    defaults_scenes.uneven_noise,
    defaults_stamps.faint,
    defaults_stamps.overflow,
    defaults_stamps.cut_outs,
)

if __name__ == "__main__":
    if INDEPENDENT is None:
        sys.exit("Set PDFSYM_SKY to the independent simulation; see docs/contributing.md.")
    run_parts(__doc__, *PARTS)
