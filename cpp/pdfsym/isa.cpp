#include "pdfsym/isa.hpp"

#include <atomic>
#include <stdexcept>

namespace pdfsym {

// clang-format off
namespace baseline { Kernels make_kernels(); }
namespace avx2 { Kernels make_kernels(); }
namespace avx512 { Kernels make_kernels(); }
// clang-format on

namespace {

std::vector<Kernels> detect() {
  std::vector<Kernels> found;
#ifdef PDFSYM_HAS_baseline
  found.push_back(baseline::make_kernels());
#endif
#ifdef PDFSYM_HAS_avx2
  __builtin_cpu_init();
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    found.push_back(avx2::make_kernels());
  }
#endif
#ifdef PDFSYM_HAS_avx512
  __builtin_cpu_init();
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl")) {
    found.push_back(avx512::make_kernels());
  }
#endif
  if (found.empty()) {
    throw std::runtime_error("`make demo` built pdfsym for another processor: install it with pip");
  }
  return found;
}

const std::vector<Kernels>& tables() {
  static const auto* found = new std::vector<Kernels>(detect());  // outlives daemon threads
  return *found;
}

std::atomic<const Kernels*> selected{nullptr};

}  // namespace

std::vector<std::string> available_isas() {
  std::vector<std::string> names;
  for (const Kernels& table : tables()) names.emplace_back(table.name);
  return names;
}

void select_isa(const std::string& name) {
  std::string choices;
  for (const Kernels& table : tables()) {
    if (name == table.name) {
      selected = &table;
      return;
    }
    choices += std::string(" ") + table.name;
  }
  throw std::invalid_argument("instruction set '" + name + "' cannot run here; use one of" +
                              choices);
}

const Kernels& kernels() {
  const Kernels* table = selected;
  return table ? *table : tables().back();
}

}  // namespace pdfsym
