// trtri: the inverse of one triangle.
#pragma once

#include "blas/gemm.h"

namespace jaxheap::JAXHEAP_ISA {

// Inverts an upper triangle in place: [A B; 0 C]⁻¹ = [A⁻¹  −A⁻¹BC⁻¹; 0  C⁻¹].
template <class E>
void Trtri(View<E> u, int64_t size, const Pool& pool) {
  if (size <= kTrtriLeaf) {
    for (int64_t i = size - 1; i >= 0; --i) {
      E inverse = u(i, i) = Inverse(u(i, i));
      for (int64_t l = size - 1; l > i; --l) {
        E factor = Negative(Mul(inverse, u(i, l)));
        u(i, l) = E();
        for (int64_t j = l; j < size; ++j) u(i, j) = MulAdd(factor, u(l, j), u(i, j));
      }
    }
    return;
  }
  const int64_t half = CeilDiv(size, 2 * kTrtriLeaf) * kTrtriLeaf, rest = size - half;
  const Pool threads = WorthWaking(pool, GemmCycles<E>(half, half, half));
  Pool shared = threads;
  shared.threads = CeilDiv(threads.threads, 2);
  ParallelFor(threads, 2, 0, [&](int64_t second, char*) {
    Trtri(second ? u.From(half, half) : u, second ? rest : half, shared);
  });
  const Array<E> product(half, rest);
  Gemm<E>(product, false, half, {u.From(0, half)},
          {u.From(half, half), rest, rest, Shape::kUpper, pool}, pool);
  Gemm<E>(u.From(0, half), false, half, {u, Shape::kUpper, /*negate=*/true},
          {product, half, rest, Shape::kFull, pool}, pool);
}

}  // namespace jaxheap::JAXHEAP_ISA
