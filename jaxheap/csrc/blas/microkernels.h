// The innermost loops of gemm and trsm, on packets.
#pragma once

#include "layout/matrix.h"

namespace jaxheap::JAXHEAP_ISA {

// Tiles of up to twelve vectors of sums keep two multiply-add units busy. With 32 registers they
// are twice as tall, which spares loads.
template <class Packet>
constexpr int kTileColumns = kIsComplex<Packet> ? 2 : 4;

// Packets that need not be aligned, with strides in bytes.
struct LoosePackets {
  char* data;
  int64_t down, across;
};

// C = AB or C += AB, for a C at most kTileColumns packets wide. A holds packets in the batched
// layout. In the single layout it holds elements, and the packets in a row of B or C are adjacent.
template <class Packet, class N>
void GemmPanel(const LoosePackets& c, bool add, const View<N>& a, const View<Packet>& b,
               int64_t rows, int64_t columns, int64_t depth);

template <class Packet, class N>
JAXHEAP_INLINE void GemmPanel(const View<Packet>& c, bool add, const View<N>& a,
                              const View<Packet>& b, int64_t rows, int64_t columns, int64_t depth) {
  constexpr int64_t kBytes = sizeof(Packet);
  const LoosePackets loose{reinterpret_cast<char*>(c.data), c.down * kBytes, c.across * kBytes};
  GemmPanel(loose, add, a, b, rows, columns, depth);
}

// C = AB or C += AB. If B is lower triangular, say so, and its zeros are passed over.
template <class Packet>
JAXHEAP_INLINE void GemmInLanes(View<Packet> c, bool add, View<Packet> a, View<Packet> b,
                                int64_t rows, int64_t columns, int64_t depth, bool lower = false) {
  for (int64_t j = 0; j < columns; j += kTileColumns<Packet>) {
    const int64_t l = lower && j < depth ? j : 0;
    GemmPanel(c.From(0, j), add, a.From(0, l), b.From(l, j), rows,
              Min<int64_t>(kTileColumns<Packet>, columns - j), depth - l);
  }
}

// 1/x as value · scale, since 1/x itself, or |x|² on the way to it, may be out of range.
template <class Packet>
struct Reciprocal {
  Packet value;
  RealOf<Packet> scale;

  static JAXHEAP_INLINE Reciprocal Of(Packet x) {
    const auto scale = ScaleOf(Magnitude(x)).inverse;
    return {Inverse(Times(x, scale)), scale};
  }
};

// Y ← Y·L⁻¹ for a lower triangular L, given −L and the reciprocals of its diagonal. If Y is lower
// triangular too, say so, and its zeros are passed over.
template <class Packet>
void TrsmRightLower(View<Packet> y, int64_t rows, View<Packet> negated, int64_t size,
                    const Reciprocal<Packet>* reciprocals, bool y_is_lower = false);

}  // namespace jaxheap::JAXHEAP_ISA
