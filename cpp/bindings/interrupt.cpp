#include <pthread.h>

#include <atomic>
#include <memory>

#include "bindings/bindings.hpp"

namespace pdfsym::bindings {
namespace {

// Python runs signal handlers on its main thread alone. Others are stopped through one of these.
struct StopFlag {
  std::atomic<bool> raised{false};
};

thread_local std::shared_ptr<const StopFlag> watched;
unsigned long main_thread;

void note_main_thread() { main_thread = PyThread_get_thread_ident(); }

}  // namespace

void check_stop_flag() {
  if (watched && watched->raised) throw std::runtime_error("this thread's work was cancelled");
}

void check_interrupts() {
  check_stop_flag();
  if (PyThread_get_thread_ident() != main_thread) return;
  const py::gil_scoped_acquire gil;
  if (PyErr_CheckSignals()) throw py::error_already_set();
}

void bind_interrupts(py::module_& module) {
  main_thread =
      py::module_::import("threading").attr("main_thread")().attr("ident").cast<unsigned long>();
  pthread_atfork(nullptr, nullptr, note_main_thread);
  py::class_<StopFlag, std::shared_ptr<StopFlag>>(module, "StopFlag")
      .def(py::init<>())
      .def("watch", [](std::shared_ptr<StopFlag> flag) { watched = std::move(flag); })
      .def("set", [](StopFlag& flag) { flag.raised = true; });
}

}  // namespace pdfsym::bindings
