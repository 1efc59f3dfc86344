// Arithmetic on vectors of complex numbers, whose real and imaginary parts are kept apart.
#pragma once

#include "kernels/simd.hpp"

namespace pdfsym::PDFSYM_ISA {

template <class V>
inline Complex<V> conj(Complex<V> a) {
  return {a.real, -a.imag};
}

template <class V>
inline Complex<V> operator*(Complex<V> a, V b) {
  return {a.real * b, a.imag * b};
}

template <class V>
inline Complex<V> operator*(Complex<V> a, Complex<V> b) {
  return {a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real};
}

template <class V>
inline Complex<V> operator+(Complex<V> a, Complex<V> b) {
  return {a.real + b.real, a.imag + b.imag};
}

template <class V>
inline Complex<V> operator-(Complex<V> a, Complex<V> b) {
  return {a.real - b.real, a.imag - b.imag};
}

template <class T>
inline Complex<Vec<T>> splat_parts(Complex<T> a) {
  return {splat(a.real), splat(a.imag)};
}

template <class V>
inline Complex<V> times_i(Complex<V> a) {
  return {-a.imag, a.real};
}

template <class V>
inline V norm(Complex<V> a) {
  return a.real * a.real + a.imag * a.imag;
}

template <class V>
inline void operator+=(Complex<V>& a, Complex<V> b) {
  a.real += b.real, a.imag += b.imag;
}

template <class V>
inline Complex<double> sum(Complex<V> a) {
  return {sum(a.real), sum(a.imag)};
}

}  // namespace pdfsym::PDFSYM_ISA
