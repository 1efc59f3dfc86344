// What the binding files share.
#pragma once

#include <pybind11/complex.h>
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <functional>
#include <optional>
#include <vector>

#include "pdfsym/interrupt.hpp"

namespace pdfsym::bindings {

namespace py = pybind11;

template <class T>
using Array = py::array_t<T, py::array::c_style | py::array::forcecast>;

inline void require(bool condition, const char* message) {
  if (!condition) throw py::value_error(message);
}

template <class T>
std::vector<T> to_vector(const Array<T>& array) {
  return {array.data(), array.data() + array.size()};
}

template <class T>
Array<T> to_array(const std::vector<T>& values) {
  return Array<T>(py::ssize_t(values.size()), values.data());
}

// Returns an array of one field of some rows.
template <class Row, class Field>
auto column_of(const std::vector<Row>& rows, Field field) {
  Array<std::decay_t<std::invoke_result_t<Field, const Row&>>> column(py::ssize_t(rows.size()));
  auto* to = column.mutable_data();
  for (const Row& row : rows) *to++ = std::invoke(field, row);
  return column;
}

template <class T>
Array<T> zeros(std::vector<py::ssize_t> shape) {
  Array<T> array(std::move(shape));
  std::fill_n(array.mutable_data(), array.size(), T(0));
  return array;
}

// Throws if this thread watches a StopFlag that has been set.
void check_stop_flag();

// The same, and on the main thread runs Python's signal handlers, which may throw too.
void check_interrupts();

// Returns work(), run without the GIL. Ctrl-C stops it.
template <class Work>
auto released(Work work) {
  check_stop_flag();
  const Polling polling(check_interrupts);
  const py::gil_scoped_release release;
  return work();
}

void bind_interrupts(py::module_& module);
void bind_measure(py::module_& module);
void bind_counts(py::module_& module);
void bind_sky(py::module_& module);
void bind_defects(py::module_& module);
void bind_draw(py::module_& module);
void bind_frame(py::module_& module);
void bind_scene(py::module_& module);
void bind_score(py::module_& module);

}  // namespace pdfsym::bindings
