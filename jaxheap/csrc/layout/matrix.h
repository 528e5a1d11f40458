// Views of matrices of packets, and the scratch memory that they are cut from.
#pragma once

#include "ffi/scratch.h"
#include "layout/tuning.h"

namespace jaxheap::JAXHEAP_ISA {

// traits.h says which entries a packet holds.
template <class Packet>
struct Matrix {
  Packet* data;
  int64_t rows, width, stride;  // width and stride count packets

  JAXHEAP_INLINE Packet* operator[](int64_t row) const { return data + row * stride; }
  JAXHEAP_INLINE Matrix Rows(int64_t first, int64_t count) const {
    return {data + first * stride, count, width, stride};
  }
  JAXHEAP_INLINE Matrix Packets(int64_t first, int64_t count) const {
    return {data + first, rows, count, stride};
  }
  JAXHEAP_INLINE Matrix From(int64_t packet) const { return Packets(packet, width - packet); }
  template <class Function>
  JAXHEAP_INLINE void Update(const Function& function) const {
    for (int64_t i = 0; i < rows; ++i) {
      for (int64_t j = 0; j < width; ++j) (*this)[i][j] = function((*this)[i][j]);
    }
  }
  JAXHEAP_INLINE void Clear() const {
    if (stride == width) return (void)std::memset(data, 0, rows * width * sizeof(Packet));
    for (int64_t i = 0; i < rows; ++i) std::memset((*this)[i], 0, width * sizeof(Packet));
  }
};

template <class Packet>
JAXHEAP_NOINLINE void Conjugate(Matrix<Packet> packets) {
  if constexpr (kIsComplex<Packet>) packets.Update([](Packet x) JAXHEAP_LAMBDA { return Conj(x); });
}

// A matrix seen through any two strides: transposed, or backwards.
template <class Item>
struct View {
  Item* data;
  int64_t down, across;

  View(Item* data, int64_t down, int64_t across) : data(data), down(down), across(across) {}
  View(Matrix<Item> matrix) : View(matrix.data, matrix.stride, 1) {}
  template <class Mutable, class = std::enable_if_t<std::is_same_v<const Mutable, Item>>>
  View(const View<Mutable>& view) : View(view.data, view.down, view.across) {}
  JAXHEAP_INLINE Item& operator()(int64_t i, int64_t j) const {
    return data[i * down + j * across];
  }
  JAXHEAP_INLINE View From(int64_t i, int64_t j) const { return {&(*this)(i, j), down, across}; }
  JAXHEAP_INLINE View Transposed() const { return {data, across, down}; }
};

template <class Item>
JAXHEAP_INLINE void CopyRows(View<const Item> from, View<Item> to, int64_t rows, int64_t columns) {
  if (from.down == columns && to.down == columns) columns *= rows, rows = Min<int64_t>(rows, 1);
  for (int64_t i = 0; i < rows; ++i) std::memcpy(&to(i, 0), &from(i, 0), columns * sizeof(Item));
}

// A row-major matrix with uninitialised memory of its own.
template <class Item>
struct Array : private Memory, View<Item> {
  Array(int64_t rows, int64_t columns)
      : Memory(rows * columns * sizeof(Item)),
        View<Item>(reinterpret_cast<Item*>(Memory::data()), columns, 1) {}
  using View<Item>::data;
};

// Hands out consecutive pieces of a block of memory. Given none, it only adds up their sizes.
class Arena {
 public:
  explicit Arena(char* memory = nullptr) : memory_(memory) {}
  size_t used() const { return used_; }
  // Goes on after whatever a copy of this arena has handed out.
  void Cover(const Arena& copy) { used_ = Max(used_, copy.used_); }

  template <class Item>
  JAXHEAP_INLINE Item* Take(int64_t count) {
    return static_cast<Item*>(TakeBytes(count * sizeof(Item)));
  }

  template <class Packet>
  JAXHEAP_INLINE Matrix<Packet> TakeMatrix(int64_t rows, int64_t width) {
    const int64_t stride = Stride(rows, width, sizeof(Packet));
    return {Take<Packet>(rows * stride), rows, width, stride};
  }

 private:
  JAXHEAP_NOINLINE void* TakeBytes(int64_t bytes) {
    const size_t start = used_;
    used_ += CeilDiv(bytes, Memory::kAlignment) * Memory::kAlignment;
    return memory_ ? memory_ + start : nullptr;
  }

  // Rows that lie a power of two apart would compete for a few cache sets, so those are padded.
  static JAXHEAP_NOINLINE int64_t Stride(int64_t rows, int64_t width, int64_t packet) {
    const bool pad = width * packet % kAliasBytes == 0 && rows * width * packet > kUnpaddedBytes;
    return width + (pad ? CeilDiv(64, packet) : 0);
  }

  char* memory_;
  size_t used_ = 0;
};

// The size of a workspace whose constructor takes an Arena and `arguments`.
template <class Workspace, class... Arguments>
size_t BytesFor(const Arguments&... arguments) {
  Arena arena;
  Workspace{arena, arguments...};
  return arena.used();
}

// Calls body(workspace), for a workspace of this problem that the calling thread uses alone.
template <class Workspace, class Problem, class Body>
void WithWorkspace(const Problem& problem, const Body& body) {
  ParallelFor(Pool(), 1, BytesFor<Workspace>(problem), [&](int64_t, char* scratch) {
    Arena arena(scratch);
    Workspace workspace(arena, problem);
    body(workspace);
  });
}

// One matrix of a buffer, or a null view if that is null.
template <class E>
View<E> MatrixIn(E* buffer, int64_t index, int64_t rows, int64_t columns) {
  return {buffer ? buffer + index * rows * columns : buffer, columns, 1};
}

}  // namespace jaxheap::JAXHEAP_ISA
