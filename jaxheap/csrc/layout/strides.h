// Where the entries of a batch of matrices lie in their buffer.
#pragma once

#include <cstdint>

namespace jaxheap {

// Entry (i, j) of matrix b is at first + b·matrix + i·down + j·across. The default stands for
// row-major matrices, one after another. So does an `across` of 1. Otherwise `down` is 1 or −1.
struct Strides {
  int64_t first = 0, matrix = 0, down = 0, across = 0;

  // The transposes of row-major matrices, and on request with their rows and columns reversed.
  static constexpr Strides Transposed(int64_t rows, int64_t columns, bool reversed) {
    const int64_t size = rows * columns;
    return reversed ? Strides{size - 1, size, -1, -rows} : Strides{0, size, 1, rows};
  }
};

}  // namespace jaxheap
