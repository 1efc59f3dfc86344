// The columns that `measure` writes, each defined once. Python asks the core for these tables.
#pragma once

#include <complex>

namespace pdfsym {

enum Column { kG1, kG2, kN, kU, kV, kFlux, kSnrF, kBeta, kColumns };
constexpr const char* kColumnNames[kColumns] = {"G1", "G2", "N", "U", "V", "flux", "snr_f", "beta"};

// The further quantities of joint symmetrisation. docs/score.md defines them.
struct Extended {
  using Value = std::complex<double>;
  Value M0, M2, Y, M0_noise, beta0, whiteness;
  Value P_MM, P_MZ, P_ZZ, P_GM, P_GZ, P_GG, P_GS;              // by the PSF's anisotropy
  Value R_MM, R_MZ, R_ZZ, R_HM, R_HZ, R_HH, R_GM, R_GZ, R_GS;  // by the shear
};

// A quantity with a spin takes two columns, its real part and its imaginary part.
struct Quantity {
  const char* name;
  Extended::Value Extended::* value;
  int spin;
};

// clang-format off
#define PDFSYM_QUANTITY(name, spin) {#name, &Extended::name, spin}
constexpr Quantity kExtended[] = {
    PDFSYM_QUANTITY(M0, 0),       PDFSYM_QUANTITY(M2, 0),    PDFSYM_QUANTITY(Y, 2),
    PDFSYM_QUANTITY(M0_noise, 0), PDFSYM_QUANTITY(beta0, 0), PDFSYM_QUANTITY(whiteness, 0),
    PDFSYM_QUANTITY(P_MM, 0),     PDFSYM_QUANTITY(P_MZ, 0),  PDFSYM_QUANTITY(P_ZZ, 0),
    PDFSYM_QUANTITY(P_GM, 2),     PDFSYM_QUANTITY(P_GZ, 2),  PDFSYM_QUANTITY(P_GG, 4),
    PDFSYM_QUANTITY(P_GS, 2),
    PDFSYM_QUANTITY(R_MM, -2),    PDFSYM_QUANTITY(R_MZ, -2), PDFSYM_QUANTITY(R_ZZ, -2),
    PDFSYM_QUANTITY(R_HM, -4),    PDFSYM_QUANTITY(R_HZ, -4), PDFSYM_QUANTITY(R_HH, -6),
    PDFSYM_QUANTITY(R_GM, 0),     PDFSYM_QUANTITY(R_GZ, 0),  PDFSYM_QUANTITY(R_GS, 0)};
#undef PDFSYM_QUANTITY
// clang-format on

constexpr int kExtendedColumns = [] {
  int columns = 0;
  for (const Quantity& quantity : kExtended) columns += quantity.spin ? 2 : 1;
  return columns;
}();

inline void write_columns(const Extended& extended, double* out) {
  for (const Quantity& quantity : kExtended) {
    *out++ = (extended.*quantity.value).real();
    if (quantity.spin) *out++ = (extended.*quantity.value).imag();
  }
}

}  // namespace pdfsym
