"""The bias and precision of bands and copies. docs/surveys.md has the results."""

import bands_bias
import bands_real
import bands_survey
from parts import run_parts

PARTS = {
    "cuts": bands_bias.cuts,
    "conditions": bands_bias.conditions,
    "spectrum": bands_bias.spectrum,
    "precision": bands_bias.precision,
    "correlations": bands_survey.correlations,
    "leak": bands_survey.leak,
    "coadd": bands_real.coadd,
}

if __name__ == "__main__":
    run_parts(__doc__, PARTS, "bands.png")
