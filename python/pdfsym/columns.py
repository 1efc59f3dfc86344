"""The names of the columns that `measure` writes."""

ESTIMATORS = ("G1", "G2", "N", "U", "V")
STANDARD = (*ESTIMATORS, "flux", "snr_f", "beta")

# The further quantities of extended=True in the core's order, each with its spin. One with a spin
# is complex, and takes the two columns NAME1 and NAME2. docs/score.md defines them.
SPINS = {
    **{"M0": 0, "M2": 0, "Y": 2, "M0_noise": 0, "beta0": 0, "whiteness": 0},
    **{"P_MM": 0, "P_MZ": 0, "P_ZZ": 0, "P_GM": 2, "P_GZ": 2, "P_GG": 4, "P_GS": 2},
    **{"R_MM": -2, "R_MZ": -2, "R_ZZ": -2, "R_HM": -4, "R_HZ": -4, "R_HH": -6},
    **{"R_GM": 0, "R_GZ": 0, "R_GS": 0},
}
EXTENDED = tuple(name + part for name, spin in SPINS.items() for part in ("12" if spin else [""]))
