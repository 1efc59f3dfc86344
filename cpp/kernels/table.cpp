#include "kernels/simd.hpp"

#define PDFSYM_QUOTE(x) #x
#define PDFSYM_NAME(x) PDFSYM_QUOTE(x)

namespace pdfsym::PDFSYM_ISA {

Kernels make_kernels() {
  Kernels table{};
  table.name = PDFSYM_NAME(PDFSYM_ISA);
  add_spectrum_kernels(table);
  add_pass_kernels(table);
  add_moment_kernels(table);
  add_coupling_kernels(table);
  add_line_kernels(table);
  add_cell_kernels(table);
  add_tree_kernels(table);
  add_bin_kernels(table);
  add_pair_kernels(table);
  add_draw_kernels(table);
  add_filter_kernels(table);
  add_cell_transform_kernels(table);
  add_point_kernels(table);
  add_frame_kernels(table);
  add_ridge_kernels(table);
  add_psi_kernels(table);
  return table;
}

}  // namespace pdfsym::PDFSYM_ISA
