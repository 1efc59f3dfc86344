#include "bindings/bindings.hpp"
#include "pdfsym/fftw.hpp"
#include "pdfsym/image_transform.hpp"
#include "pdfsym/isa.hpp"

PYBIND11_MODULE(_core, module) {
  using namespace pdfsym;
  module.def("fftw_files", fftw::files_of);
  module.def("load_fftw", fftw::load_duplicate);
  module.def("fftw_version", [] { return fftw::functions(false).version; });
  module.def("available_isas", available_isas);
  module.def("select_isa", select_isa);
  module.def("use_only_fftw", use_only_fftw);
  module.def("isa", [] { return kernels().name; });
  bindings::bind_interrupts(module);
  bindings::bind_measure(module);
  bindings::bind_counts(module);
  bindings::bind_draw(module);
  bindings::bind_frame(module);
  bindings::bind_defects(module);
  bindings::bind_scene(module);
  bindings::bind_score(module);
  bindings::bind_sky(module);
}
