
#include "layout/scaling.h"

namespace jaxheap::JAXHEAP_ISA {

template <class Cell>
bool FindScales(const Matrix<Cell>& strip, RealOf<Cell>* units, RealOf<Cell>* inverses) {
  using V = RealOf<Cell>;
  constexpr int kExponent = kColumnExponent<V>;
  const Matrix<Cell> cells = strip;
  WithConstant<kWidestStrip>(
      cells.width, [&](auto width) JAXHEAP_LAMBDA { FindLargest<width()>(cells, units); });
  Mask<V> any = {};
  for (int64_t c = 0; c < cells.width; ++c) any |= NeedsScaling(units[c]);
  if (!Any(any)) return false;
  for (int64_t c = 0; c < cells.width; ++c) {
    Scale<V> scale =
        ScaleOf<kExponent>(NeedsScaling(units[c]) ? units[c] : PowerOfTwo<V, kExponent>());
    units[c] = scale.unit;
    inverses[c] = scale.inverse;
  }
  return true;
}

template <class Cell>
void Rescale(const Matrix<Cell>& strip, const RealOf<Cell>* factors) {
  const Matrix<Cell> cells = strip;
  for (int64_t i = 0; i < cells.rows; ++i) {
    for (int64_t c = 0; c < cells.width; ++c) cells[i][c] = Times(cells[i][c], factors[c]);
  }
}

#define JAXHEAP_INSTANTIATE(Cell)                                              \
  template bool FindScales(const Matrix<Cell>&, RealOf<Cell>*, RealOf<Cell>*); \
  template void Rescale(const Matrix<Cell>&, const RealOf<Cell>*);
JAXHEAP_FOR_CELLS(JAXHEAP_INSTANTIATE)
#undef JAXHEAP_INSTANTIATE

}  // namespace jaxheap::JAXHEAP_ISA
