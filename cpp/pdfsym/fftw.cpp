#include "pdfsym/fftw.hpp"

#include <dlfcn.h>
#include <pthread.h>

#include <new>
#include <stdexcept>

namespace pdfsym::fftw {

#ifdef PDFSYM_LINKED_FFTW
extern "C" {
void* fftw_plan_guru_dft(int, const Dimension*, int, const Dimension*, void*, void*, int, unsigned);
void* fftwf_plan_guru_dft(int, const Dimension*, int, const Dimension*, void*, void*, int,
                          unsigned);
void fftw_execute_dft(void*, void*, void*);
void fftwf_execute_dft(void*, void*, void*);
void fftw_destroy_plan(void*);
void fftwf_destroy_plan(void*);
extern const char fftw_version[], fftwf_version[];
}
constexpr bool kLinked = true;
static Functions doubles{fftw_plan_guru_dft, fftw_execute_dft, fftw_destroy_plan, nullptr,
                         fftw_version};
static Functions floats{fftwf_plan_guru_dft, fftwf_execute_dft, fftwf_destroy_plan, nullptr,
                        fftwf_version};
#else
constexpr bool kLinked = false;
static Functions doubles{}, floats{};
#endif

namespace {

Functions resolve(void* library, const std::string& prefix) {
  const auto find = [&](auto& target, const char* name) {
    void* symbol = dlsym(library, (prefix + name).c_str());
    target = reinterpret_cast<std::remove_reference_t<decltype(target)>>(symbol);
    return symbol != nullptr;
  };
  Functions table{};
  if (!find(table.plan, "plan_guru_dft") || !find(table.execute, "execute_dft") ||
      !find(table.destroy, "destroy_plan") || !find(table.version, "version")) {
    throw std::runtime_error("the library does not export the " + prefix + "* functions");
  }
  // The owner plans under a lock of its own, so only FFTW's lock can keep the two apart.
  void (*make_thread_safe)() = nullptr;
  if (find(make_thread_safe, "make_planner_thread_safe")) make_thread_safe();
  find(table.plan_with_threads, "plan_with_nthreads");
  return table;
}

std::recursive_mutex mutex;

// The child's thread is not the one that locked the mutex, so it starts with a new one.
[[maybe_unused]] const int fork_handlers = pthread_atfork(
    [] { mutex.lock(); }, [] { mutex.unlock(); }, [] { new (&mutex) std::recursive_mutex; });

}  // namespace

bool linked() { return kLinked; }

void borrow(const std::string& path) {
  void* library = dlopen(path.c_str(), RTLD_NOW | RTLD_LOCAL);
  if (!library) throw std::runtime_error(dlerror());
  doubles = resolve(library, "fftw_");
  floats = resolve(library, "fftwf_");
}

const Functions& functions(bool single_precision) {
  const Functions& table = single_precision ? floats : doubles;
  if (!table.plan) throw std::runtime_error("FFTW was neither linked nor borrowed");
  return table;
}

std::recursive_mutex& planner_mutex() { return mutex; }

}  // namespace pdfsym::fftw
