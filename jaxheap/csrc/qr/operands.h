// The matrices of a QrProblem, wherever its strides put them.
#pragma once

#include "layout/strided.h"
#include "qr/problem.h"

namespace jaxheap::JAXHEAP_ISA {

template <class E>
JAXHEAP_INLINE View<const E> AOf(const QrProblem<E>& p, int64_t index) {
  return MatrixIn(p.a, p.a_strides, index, p.m, p.n);
}

template <class E>
JAXHEAP_INLINE View<E> ROf(const QrProblem<E>& p, int64_t index) {
  return MatrixIn(p.r, p.r_strides, index, p.r_rows, p.n);
}

template <class E>
JAXHEAP_INLINE View<E> QOf(const QrProblem<E>& p, int64_t index) {
  return MatrixIn(p.q, p.q_strides, index, p.m, p.r_rows);
}

}  // namespace jaxheap::JAXHEAP_ISA
