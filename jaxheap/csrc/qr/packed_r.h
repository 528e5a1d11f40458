// The strips of a square R down to the diagonal, held aside while R's own memory has the steps,
// which are twice as large.
#pragma once

#include "qr/single.h"

namespace jaxheap::JAXHEAP_ISA {

template <class E, class Cell = CellOf<E>>
class Triangle {
 public:
  explicit Triangle(const Partition<E, Cell>& strips)
      : strips_(strips), cells_(RowsBefore(strips.count), strips.width) {}

  void Keep(int64_t index, Matrix<Cell> strip) const {
    std::memcpy(At(index).data, strip.data, Height(index) * strip.width * sizeof(Cell));
  }

  // Writes the rows from `top` to `bottom` of R.
  void Store(E* r, int64_t top, int64_t bottom) const {
    const int64_t n = strips_.columns;
    for (int64_t index = 0; index < strips_.count; ++index) {
      const int64_t first = strips_.First(index), columns = strips_.First(index + 1) - first;
      const int64_t end = Max(Min(bottom, Height(index)), top);
      if (top < end) StoreStrip(At(index).Rows(top, end - top), columns, r + top * n + first, n);
      for (int64_t i = end; i < bottom; ++i) std::memset(r + i * n + first, 0, columns * sizeof(E));
    }
  }

 private:
  int64_t Height(int64_t index) const { return strips_.First(index + 1); }
  int64_t RowsBefore(int64_t index) const {
    int64_t sum = 0;
    while (index-- > 0) sum += Height(index);
    return sum;
  }
  Matrix<Cell> At(int64_t index) const {
    return StripIn(reinterpret_cast<char*>(&cells_(RowsBefore(index), 0)), Height(index), strips_,
                   index)
        .cells;
  }

  const Partition<E, Cell> strips_;
  const Array<Cell> cells_;
};

}  // namespace jaxheap::JAXHEAP_ISA
