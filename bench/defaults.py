"""The bias of the plain call, on the independent sky. docs/defaults.md has the results."""

import sys

import defaults_scenes
import defaults_stamps
from parts import run_parts
from scene_frames import INDEPENDENT

PARTS = {
    "weak": defaults_scenes.weak,
    "strong": defaults_scenes.strong,
    "noise": defaults_scenes.uneven_noise,
    "stamps": defaults_stamps.faint,
    "overflow": defaults_stamps.overflow,
    "cut-outs": defaults_stamps.cut_outs,
}

if __name__ == "__main__":
    if INDEPENDENT is None:
        sys.exit("Set PDFSYM_SKY to the independent simulation; see docs/contributing.md.")
    run_parts(__doc__, PARTS, "defaults.png")
