#include "pdfsym/fftw.hpp"

#include <dlfcn.h>
#include <pthread.h>

#include <new>
#include <stdexcept>

namespace pdfsym::fftw {

namespace {

Functions doubles{}, floats{};
std::recursive_mutex mutex;

// The child's thread is not the one that locked the mutex, so it starts with a new one.
[[maybe_unused]] const int fork_handlers = pthread_atfork(
    [] { mutex.lock(); }, [] { mutex.unlock(); }, [] { new (&mutex) std::recursive_mutex; });

// With this, a library's calls to its own functions stay within it, whoever else exports their
// names.
#ifdef RTLD_DEEPBIND
constexpr int kOwnNamesFirst = RTLD_DEEPBIND;
#else
constexpr int kOwnNamesFirst = 0;
#endif

void* open_library(const std::string& path, int flags = 0) {
  void* library = dlopen(path.c_str(), RTLD_NOW | RTLD_LOCAL | flags);
  if (!library) throw std::runtime_error(dlerror());
  return library;
}

Functions resolve(const std::string& path, const std::string& prefix, int flags) {
  void* library = open_library(path, flags);
  const auto find = [&](auto& target, const char* name) {
    void* symbol = dlsym(library, (prefix + name).c_str());
    target = reinterpret_cast<std::remove_reference_t<decltype(target)>>(symbol);
    return symbol != nullptr;
  };
  Functions table{};
  if (!find(table.plan, "plan_guru_dft") || !find(table.execute, "execute_dft") ||
      !find(table.destroy, "destroy_plan") || !find(table.version, "version")) {
    throw std::runtime_error(path + " does not export the " + prefix + "* functions");
  }
  return table;
}

}  // namespace

std::array<std::string, 2> files_of(const std::string& owner) {
  void* library = open_library(owner);
  const auto file_with = [&](const char* name) -> std::string {
    Dl_info found;
    if (void* symbol = dlsym(library, name); symbol && dladdr(symbol, &found))
      return found.dli_fname;
    throw std::runtime_error(owner + " does not export " + name);
  };
  return {file_with("fftw_plan_guru_dft"), file_with("fftwf_plan_guru_dft")};
}

void load_duplicate(const std::string& double_path, const std::string& single_path) {
  doubles = resolve(double_path, "fftw_", kOwnNamesFirst);
  floats = resolve(single_path, "fftwf_", kOwnNamesFirst);
}

bool load_system() try {
  doubles = resolve("libfftw3.so.3", "fftw_", 0);
  floats = resolve("libfftw3f.so.3", "fftwf_", 0);
  return true;
} catch (const std::runtime_error&) {
  return false;
}

const Functions& functions(bool single_precision) {
  const Functions& table = single_precision ? floats : doubles;
  if (!table.plan) throw std::runtime_error("FFTW has not been loaded");
  return table;
}

std::recursive_mutex& planner_mutex() { return mutex; }

}  // namespace pdfsym::fftw
