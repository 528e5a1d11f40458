

#include "layout/scaling.h"

namespace jaxheap::JAXHEAP_ISA {

template <class Packet>
bool FindScales(const Matrix<Packet>& panel, ScaleTo target, RealOf<Packet>* units,
                RealOf<Packet>* inverses) {
  using V = RealOf<Packet>;
  const Matrix<Packet> packets = panel;
  for (int64_t c = 0; c < packets.width; c += kWidestPanel) {
    WithConstant<kWidestPanel>(packets.width - c, [&](auto width) JAXHEAP_LAMBDA {
      FindLargest<width()>(packets.Packets(c, width()), units + c);
    });
  }
  if (target != ScaleTo::kHeadroomIfNeeded) {
    for (int64_t c = 0; c < packets.width; ++c) {
      const Scale<V> scale =
          target == ScaleTo::kOne ? ScaleOf(units[c]) : ScaleOf<kHeadroom<V>>(units[c]);
      units[c] = scale.unit, inverses[c] = scale.inverse;
    }
    return true;
  }
  bool any = false;
  for (int64_t c = 0; c < packets.width; ++c) {
    const Mask<V> needed = NeedsScaling(units[c]);
    Scale<V> scale{Splat<V>(1), Splat<V>(1)};
    if (Any(needed)) {
      scale = ScaleOf<kHeadroom<V>>(needed ? units[c] : PowerOfTwo<V, kHeadroom<V>>());
      any = true;
    }
    units[c] = scale.unit, inverses[c] = scale.inverse;
  }
  return any;
}

template <class Packet>
void ScaleColumns(const Matrix<Packet>& panel, const RealOf<Packet>* factors) {
  const Matrix<Packet> packets = panel;
  for (int64_t i = 0; i < packets.rows; ++i) {
    for (int64_t c = 0; c < packets.width; ++c) packets[i][c] = Times(packets[i][c], factors[c]);
  }
}

#define JAXHEAP_INSTANTIATE(Packet)                                                           \
  template bool FindScales(const Matrix<Packet>&, ScaleTo, RealOf<Packet>*, RealOf<Packet>*); \
  template void ScaleColumns(const Matrix<Packet>&, const RealOf<Packet>*);
JAXHEAP_FOR_PACKETS(JAXHEAP_INSTANTIATE)
#undef JAXHEAP_INSTANTIATE

}  // namespace jaxheap::JAXHEAP_ISA
