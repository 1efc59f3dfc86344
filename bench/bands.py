"""The bias and precision of bands and copies."""

import bands_bias
import bands_real
import bands_survey
from parts import run_parts

PARTS = (
    bands_bias.cuts,
    bands_bias.conditions,
    bands_bias.spectrum,
    bands_bias.precision,
    bands_survey.correlations,
    bands_survey.leak,
    bands_real.coadd,
)

if __name__ == "__main__":
    run_parts(__doc__, *PARTS)
