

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
  const Mask<V> always = target == ScaleTo::kHeadroomIfNeeded ? Mask<V>() : ~Mask<V>();
  bool any = false;
  for (int64_t c = 0; c < packets.width; ++c) {
    const V largest = units[c];
    const Mask<V> needed = always | NeedsScaling(largest);
    units[c] = inverses[c] = Splat<V>(1);
    if (!Any(needed)) continue;
    const Scale<V> scale =
        target == ScaleTo::kOne ? ScaleOf(largest) : ScaleOf<kHeadroom<V>>(largest);
    units[c] = needed ? scale.unit : units[c], inverses[c] = needed ? scale.inverse : inverses[c];
    any = true;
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
