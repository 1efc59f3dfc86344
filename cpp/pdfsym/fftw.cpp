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

std::recursive_mutex mutex;

// The child's thread is not the one that locked the mutex, so it starts with a new one.
[[maybe_unused]] const int fork_handlers = pthread_atfork(
    [] { mutex.lock(); }, [] { mutex.unlock(); }, [] { new (&mutex) std::recursive_mutex; });

// Every user of one copy of FFTW shares its planner, so FFTW itself must take the lock. Its
// make_planner_thread_safe would not do: that is empty in builds for OpenMP, as pyFFTW's is, and
// elsewhere its mutex can stay locked in a forked child. These hooks are what it would install.
thread_local int depth = 0;

void before_planning() { mutex.lock(), ++depth; }

// A thread may have been planning when the hooks came.
void after_planning() {
  if (depth > 0) --depth, mutex.unlock();
}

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

Functions resolve(const std::string& path, const std::string& prefix, bool has_other_users) {
  void* library = open_library(path, has_other_users ? 0 : kOwnNamesFirst);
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
  if (has_other_users) {
    void (*set_hooks)(void (*)(), void (*)()) = nullptr;
    if (find(set_hooks, "set_planner_hooks")) set_hooks(before_planning, after_planning);
    find(table.plan_with_threads, "plan_with_nthreads");
  }
  return table;
}

}  // namespace

bool linked() { return kLinked; }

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

void load(const std::string& double_path, const std::string& single_path, bool has_other_users) {
  doubles = resolve(double_path, "fftw_", has_other_users);
  floats = resolve(single_path, "fftwf_", has_other_users);
}

const Functions& functions(bool single_precision) {
  const Functions& table = single_precision ? floats : doubles;
  if (!table.plan) throw std::runtime_error("FFTW was neither linked nor loaded");
  return table;
}

std::recursive_mutex& planner_mutex() { return mutex; }

}  // namespace pdfsym::fftw
