

#include "layout/scaling.h"

namespace jaxheap::JAXHEAP_ISA {

template <class Packet>
bool FindScales(const Matrix<Packet>& panel, RealOf<Packet>* units, RealOf<Packet>* inverses) {
  using V = RealOf<Packet>;
  constexpr int kExponent = kColumnExponent<V>;
  const Matrix<Packet> packets = panel;
  WithConstant<kWidestPanel>(
      packets.width, [&](auto width) JAXHEAP_LAMBDA { FindLargest<width()>(packets, units); });
  Mask<V> any = {};
  for (int64_t c = 0; c < packets.width; ++c) any |= NeedsScaling(units[c]);
  if (!Any(any)) return false;
  for (int64_t c = 0; c < packets.width; ++c) {
    Scale<V> scale =
        ScaleOf<kExponent>(NeedsScaling(units[c]) ? units[c] : PowerOfTwo<V, kExponent>());
    units[c] = scale.unit;
    inverses[c] = scale.inverse;
  }
  return true;
}

template <class Packet>
void Rescale(const Matrix<Packet>& panel, const RealOf<Packet>* factors) {
  const Matrix<Packet> packets = panel;
  for (int64_t i = 0; i < packets.rows; ++i) {
    for (int64_t c = 0; c < packets.width; ++c) packets[i][c] = Times(packets[i][c], factors[c]);
  }
}

#define JAXHEAP_INSTANTIATE(Packet)                                                  \
  template bool FindScales(const Matrix<Packet>&, RealOf<Packet>*, RealOf<Packet>*); \
  template void Rescale(const Matrix<Packet>&, const RealOf<Packet>*);
JAXHEAP_FOR_PACKETS(JAXHEAP_INSTANTIATE)
#undef JAXHEAP_INSTANTIATE

}  // namespace jaxheap::JAXHEAP_ISA
