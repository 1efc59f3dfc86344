"""The fit of δg = αp + βq + ηw to ρ and τ."""

from dataclasses import dataclass

import numpy as np

from pdfsym._base.checks import Floats
from pdfsym.statistics.significance import chi_square, p_value, whitener
from pdfsym.statistics.sky.patches import covariance, independent_samples

RHO_OF = np.array([[0, 2, 5], [2, 1, 4], [5, 4, 3]])
"""The number of the ρ that correlates each two of p, q and w."""
# With fewer patches than this for each τ, their covariance is too noisy to weigh them by.
_PATCHES_FOR_EACH_VALUE = 2


@dataclass(frozen=True)
class Leakage:
    """α, β and η, and the false ξ+ that they make."""

    values: Floats
    cov: Floats
    p_value: float
    """For α = β = η = 0."""
    xi: Floats
    xi_err: Floats

    @classmethod
    def of(cls, rho: Floats, tau: Floats, more_cov: Floats | float = 0) -> "Leakage":
        """Fit samples (1 + patches, ρ or τ, bin). `more_cov` is noise of τ that they do not show.

        A parameter is NaN if its field is zero, or if no τ is known.
        """
        patches, matrices = len(tau) - 1, rho[:, RHO_OF]
        design = matrices.transpose(0, 1, 3, 2).reshape(len(tau), -1, 3)
        tau = tau.reshape(len(tau), -1)
        used = np.isfinite(tau).all(axis=0) & np.isfinite(design).all(axis=(0, 2))
        design, tau = np.nan_to_num(design), np.nan_to_num(tau)
        cov = covariance(tau[1:]) + more_cov
        is_full = patches >= _PATCHES_FOR_EACH_VALUE * int(used.sum())
        white = whitener(cov if is_full else np.diag(np.diag(cov)), used)
        terms = white @ design[0]
        root = whitener(terms.T @ terms)
        solver = root.T @ root @ terms.T @ white
        values = solver @ tau[0]

        # Weights from the same jackknife add noise, and hide some (Dodelson & Schneider 2013).
        spare = (len(white) - len(root)) * is_full
        growth = (
            (patches - 1) * (patches - 2) / max((patches - 1 - spare) * (patches - 2 - spare), 1)
        )
        shifts = (tau - design @ values)[1:] @ solver.T * np.sqrt(growth)
        unseen = solver @ (0 * cov + more_cov) @ solver.T
        errors = covariance(shifts) + unseen

        # Rao's test of some means, given others that are zero.
        chi2, freedom = chi_square(values, solver @ cov @ solver.T)
        misfit = np.sum(np.square(white @ (tau[0] - design[0] @ values))) * is_full
        worth = independent_samples(patches)
        chance = p_value(chi2 * (worth - 1 - spare) / (worth - 1 + misfit), freedom, worth - spare)

        xi = np.einsum("i,sijb,j->sb", values, matrices, values)
        slope = 2 * np.tensordot(values, matrices[0], 1)
        variance = np.diag(covariance(xi[1:] + shifts @ slope) + slope.T @ unseen @ slope)
        variance = variance + 2 * np.einsum("ijb,jk,klb,li->b", *[matrices[0], errors] * 2)
        known, any_known = np.where(root.any(axis=0), 1, np.nan), 1 if len(root) else np.nan
        return cls(
            values * known,
            errors * np.outer(known, known),
            chance,
            xi[0] * any_known,
            np.sqrt(variance.clip(0)) * any_known,
        )
