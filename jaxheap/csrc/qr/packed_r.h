// The panels of a square R down to the diagonal, held aside while R's own memory has the steps,
// which are twice as large.
#pragma once

#include "layout/panels.h"

namespace jaxheap::JAXHEAP_ISA {

template <class E, class Packet = PacketOf<E>>
class PackedR {
 public:
  explicit PackedR(const Panels<E>& panels)
      : panels_(panels), packets_(RowsBefore(panels.count), panels.width) {}

  void Keep(int64_t index, Matrix<Packet> panel) const {
    std::memcpy(At(index).data, panel.data, Height(index) * panel.width * sizeof(Packet));
  }

  // Writes the rows from `top` to `bottom` of R.
  void Store(E* r, int64_t top, int64_t bottom) const {
    const int64_t n = panels_.columns;
    for (int64_t index = 0; index < panels_.count; ++index) {
      const int64_t first = panels_.First(index), columns = panels_.First(index + 1) - first;
      const int64_t end = Max(Min(bottom, Height(index)), top);
      if (top < end) StoreColumns(At(index).Rows(top, end - top), columns, r + top * n + first, n);
      for (int64_t i = end; i < bottom; ++i) std::memset(r + i * n + first, 0, columns * sizeof(E));
    }
  }

 private:
  int64_t Height(int64_t index) const { return panels_.First(index + 1); }
  int64_t RowsBefore(int64_t index) const {
    int64_t sum = 0;
    while (index-- > 0) sum += Height(index);
    return sum;
  }
  Matrix<Packet> At(int64_t index) const {
    return panels_.In(&packets_(RowsBefore(index), 0), index).Top(Height(index));
  }

  const Panels<E> panels_;
  const Array<Packet> packets_;
};

}  // namespace jaxheap::JAXHEAP_ISA
