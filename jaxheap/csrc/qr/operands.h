// The matrices of a QrProblem, wherever its strides put them.
#pragma once

#include "layout/strided.h"
#include "qr/problem.h"

namespace jaxheap::JAXHEAP_ISA {

template <class E>
JAXHEAP_INLINE Matrices<const E> AOf(const QrProblem<E>& p) {
  return MatricesIn(p.a, p.a_strides, p.m, p.n);
}

template <class E>
JAXHEAP_INLINE Matrices<E> ROf(const QrProblem<E>& p) {
  return MatricesIn(p.r, p.r_strides, p.r_rows, p.n);
}

template <class E>
JAXHEAP_INLINE Matrices<E> QOf(const QrProblem<E>& p) {
  return MatricesIn(p.q, p.q_strides, p.m, p.r_rows);
}

}  // namespace jaxheap::JAXHEAP_ISA
