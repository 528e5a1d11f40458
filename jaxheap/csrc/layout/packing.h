// Moving matrices between XLA's buffers and the two layouts. E is the element type in the buffers.
#pragma once

#include "layout/matrix.h"
#include "layout/traits.h"

namespace jaxheap::JAXHEAP_ISA {

template <class T>
JAXHEAP_INLINE Vector<T> LoadVector(const T* from) {
  Vector<T> vector;
  std::memcpy(&vector, from, sizeof vector);
  return vector;
}

template <class T>
JAXHEAP_INLINE void StoreVector(Vector<T> vector, T* to) {
  std::memcpy(to, &vector, sizeof vector);
}

// 0, 1, 2, …
template <class T>
JAXHEAP_INLINE Vector<T> LaneNumbers() {
  static constexpr T kNumbers[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
  return LoadVector(kNumbers);
}

// In each run of kRun lanes, alternates blocks of kBlock lanes from one half of a's and b's run.
template <class T, int kRun, int kBlock, int kHalf>
struct Zip {
  static constexpr int From(int lane) {
    const int block = lane % kRun / kBlock;
    return block % 2 * kLanes<T> + lane / kRun * kRun + kHalf * kRun / 2 + block / 2 * kBlock +
           lane % kBlock;
  }
};

template <int kPart>
struct Unzip {
  static constexpr int From(int lane) { return 2 * lane + kPart; }
};

// Transposes the kRun × kRun blocks of a square of vectors, taken as matrices of kBlock × kBlock
// tiles, which stay as they are. Each round is a perfect shuffle.
template <class T, int kRun, int kBlock>
JAXHEAP_INLINE void TransposeTiles(Vector<T>* square) {
  constexpr int kTiles = kRun / kBlock;
  JAXHEAP_UNROLL
  for (int round = 0; round < __builtin_ctz(kTiles); ++round) {
    Vector<T> next[kLanes<T>];
    JAXHEAP_UNROLL
    for (int row = 0; row < kLanes<T>; ++row) {
      const int tile = row % kRun / kBlock, from = row + (tile / 2 - tile) * kBlock;
      const Vector<T> a = square[from], b = square[from + kRun / 2];
      next[row] = tile % 2 ? Shuffle<Zip<T, kRun, kBlock, 1>>(a, b)
                           : Shuffle<Zip<T, kRun, kBlock, 0>>(a, b);
    }
    JAXHEAP_UNROLL
    for (int row = 0; row < kLanes<T>; ++row) square[row] = next[row];
  }
}

// Shuffles are cheapest within 16 bytes, or of whole 16-byte blocks.
template <class T>
JAXHEAP_INLINE void Transpose(Vector<T>* square) {
  constexpr int kBlock = 16 / sizeof(T);
  TransposeTiles<T, kBlock, 1>(square);
  if constexpr (kLanes<T> > kBlock) TransposeTiles<T, kLanes<T>, kBlock>(square);
}

// Moves `size` scalars of each of `count` matrices, which lie `pitch` apart, to or from `size`
// vectors. Spare lanes are loaded from the last matrix, and are not stored.
template <bool kLoad, class T>
void MoveLanes(std::conditional_t<kLoad, const T, T>* buffer, int64_t pitch, int64_t count,
               Vector<T>* vectors, int64_t size);

template <bool kLoad, class Packet, class Scalar>
JAXHEAP_NOINLINE void MoveGroup(Scalar* buffer, Group group, const Matrix<Packet>& matrix) {
  using V = RealOf<Packet>;
  const int64_t row = matrix.width * (sizeof(Packet) / sizeof(V)), pitch = matrix.rows * row;
  if (matrix.stride == matrix.width) {
    return MoveLanes<kLoad, ScalarOf<V>>(buffer + group.first * pitch, pitch, group.count,
                                         reinterpret_cast<V*>(matrix.data), pitch);
  }
  for (int64_t i = 0; i < matrix.rows; ++i) {
    MoveLanes<kLoad, ScalarOf<V>>(buffer + group.first * pitch + i * row, pitch, group.count,
                                  reinterpret_cast<V*>(matrix[i]), row);
  }
}

// The batched layout: a group of the buffer's matrices, which have the shape of `matrix`.
template <class Packet>
JAXHEAP_INLINE void LoadGroup(const ElementOf<Packet>* buffer, Group group, Matrix<Packet> matrix) {
  MoveGroup<true>(reinterpret_cast<const ScalarOf<RealOf<Packet>>*>(buffer), group, matrix);
}

template <class Packet>
JAXHEAP_INLINE void StoreGroup(Matrix<Packet> matrix, Group group, ElementOf<Packet>* buffer) {
  MoveGroup<false>(reinterpret_cast<ScalarOf<RealOf<Packet>>*>(buffer), group, matrix);
}

template <class E>
JAXHEAP_INLINE PacketOf<E> LoadPacket(const E* from) {
  if constexpr (kIsComplex<E>) {
    const auto* parts = reinterpret_cast<const RealOf<E>*>(from);
    const auto low = LoadVector(parts), high = LoadVector(parts + kLanes<RealOf<E>>);
    return {Shuffle<Unzip<0>>(low, high), Shuffle<Unzip<1>>(low, high)};
  } else {
    return LoadVector(from);
  }
}

template <class E>
JAXHEAP_INLINE void StorePacket(PacketOf<E> packet, E* to) {
  if constexpr (kIsComplex<E>) {
    using T = RealOf<E>;
    T* parts = reinterpret_cast<T*>(to);
    StoreVector(Shuffle<Zip<T, kLanes<T>, 1, 0>>(packet.re, packet.im), parts);
    StoreVector(Shuffle<Zip<T, kLanes<T>, 1, 1>>(packet.re, packet.im), parts + kLanes<T>);
  } else {
    StoreVector(packet, to);
  }
}

// Stores the elements of two packets in turn.
template <class E>
JAXHEAP_INLINE void StorePairs(PacketOf<E> first, PacketOf<E> second, E* to) {
  using T = RealOf<E>;
  WhileConstant<2>([&](auto half) JAXHEAP_LAMBDA {
    using Half = Zip<T, kLanes<T>, 1, half()>;
    auto zip = [](auto a, auto b) JAXHEAP_LAMBDA { return Shuffle<Half>(a, b); };
    StorePacket(PartByPart(zip, first, second), to + half() * kLanes<T>);
    return true;
  });
}

template <bool kLoad, class E>
void MoveColumns(std::conditional_t<kLoad, const E, E>* row, int64_t pitch, int64_t columns,
                 Matrix<PacketOf<E>> panel);

// The single layout: `columns` columns of a matrix whose rows lie `pitch` apart, padded with zeros.
template <class E>
void LoadColumns(const E* from, int64_t pitch, int64_t columns, Matrix<PacketOf<E>> panel) {
  MoveColumns<true, E>(from, pitch, columns, panel);
}

template <class E>
void StoreColumns(Matrix<PacketOf<E>> panel, int64_t columns, E* to, int64_t pitch) {
  MoveColumns<false, E>(to, pitch, columns, panel);
}

// Either layout: all `count` entries of a group's matrices.
template <class N>
void LoadEntries(const ElementOf<N>* buffer, Group group, N* entries, int64_t count) {
  if constexpr (kBatched<N>) {
    LoadGroup(buffer, group, Matrix<N>{entries, 1, count, count});
  } else {
    std::memcpy(entries, buffer + group.first * count, count * sizeof(N));
  }
}

template <class N>
void StoreEntries(N* entries, int64_t count, Group group, ElementOf<N>* buffer) {
  if constexpr (kBatched<N>) {
    StoreGroup(Matrix<N>{entries, 1, count, count}, group, buffer);
  } else {
    std::memcpy(buffer + group.first * count, entries, count * sizeof(N));
  }
}

// Moves the lanes of `packets` from `count` matrices that lie `pitch` apart, or to them if those
// are not const. Their columns lie along memory, forwards or backwards. A load repeats the last
// matrix in spare lanes.
template <class E, class Packet>
JAXHEAP_NOINLINE void MoveByColumns(View<E> matrix, int64_t pitch, int64_t count,
                                    Matrix<Packet> packets) {
  using T = ScalarOf<RealOf<Packet>>;
  constexpr bool kLoad = std::is_const_v<E>;
  constexpr int64_t kParts = sizeof(E) / sizeof(T), kMost = 64;
  const int64_t rows = packets.rows, last = packets.width - 1;
  View<Packet> own(packets);
  if (matrix.down < 0) {
    matrix = {&matrix(rows - 1, last), 1, -matrix.across};
    own = {&own(rows - 1, last), -own.down, -1};
  }
  const int64_t adjoining = matrix.across == rows ? packets.width : 1;
  Packet run[kMost];
  for (int64_t column = 0; column <= last; column += adjoining) {
    for (int64_t at = 0, i = 0, j = column; at < rows * adjoining; at += kMost) {
      const int64_t size = Min(kMost, rows * adjoining - at);
      auto copy = [&]() JAXHEAP_LAMBDA {
        for (Packet* next = run; next < run + size; ++next) {
          kLoad ? own(i, j) = *next : * next = own(i, j);
          if (++i == rows) i = 0, ++j;
        }
      };
      if (!kLoad) copy();
      MoveLanes<kLoad, T>(
          reinterpret_cast<std::conditional_t<kLoad, const T, T>*>(&matrix(at, column)),
          pitch * kParts, count, reinterpret_cast<Vector<T>*>(run), size * kParts);
      if (kLoad) copy();
    }
  }
}

// The same between a matrix that is one packet wide and `count` rows of a buffer.
template <class E, class Packet>
JAXHEAP_INLINE void MoveTransposed(E* buffer, int64_t pitch, int64_t count, Matrix<Packet> column) {
  MoveByColumns(View<E>(buffer, 1, 0), pitch, count, column.Packets(0, 1));
}

// Loads the `count` flags of each matrix of a group as ones and zeros of the real type R.
template <class R>
JAXHEAP_INLINE void LoadFlags(const int32_t* buffer, Group group, R* flags, int64_t count) {
  for (int64_t lane = 0; lane < kGroupSize<R>; ++lane) {
    const int32_t* own = buffer + (group.first + Min(lane, group.count - 1)) * count;
    for (int64_t j = 0; j < count; ++j) reinterpret_cast<ScalarOf<R>*>(flags + j)[lane] = own[j];
  }
}

// Stores `count` integers for each matrix of a group, which are Bits<R> of its real type R.
template <class Integers>
JAXHEAP_INLINE void StoreIntegers(const Integers* integers, int64_t count, Group group,
                                  int32_t* buffer) {
  for (int64_t lane = 0; lane < group.count; ++lane) {
    int32_t* own = buffer + (group.first + lane) * count;
    for (int64_t j = 0; j < count; ++j) {
      if constexpr (std::is_integral_v<Integers>) {
        own[j] = integers[j];
      } else {
        own[j] = integers[j][lane];
      }
    }
  }
}

}  // namespace jaxheap::JAXHEAP_ISA
