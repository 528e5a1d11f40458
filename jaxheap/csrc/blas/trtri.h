// trtri: the inverse of one triangle.
#pragma once

#include "blas/small.h"

namespace jaxheap::JAXHEAP_ISA {

// Inverts an upper triangle in place: [A B; 0 C]⁻¹ = [A⁻¹  −A⁻¹BC⁻¹; 0  C⁻¹].
template <class E>
void Trtri(View<E> u, int64_t size, const Pool& pool) {
  if (size <= kTrtriLeaf) {
    const int64_t width = WidthOf<E>(size);
    const Array<PacketOf<E>> packets(size, width);
    const Matrix<PacketOf<E>> inverse{packets.data, size, width, width};
    SmallTrtri<E>(u, inverse);
    return StoreColumns(inverse, size, u.data, u.down);
  }
  // A whole number of packets, on any instruction set.
  const int64_t half = CeilDiv(size, 32) * 16, rest = size - half;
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
