// A stage on the tiles of one tall matrix, whose lanes each hold a run of consecutive rows.
//
// The stage is that of fast_stages.h, whose only chains are the running sums S and E². One pass
// over a tile adds up each lane's terms, a scan across the lanes gives each its starting sum, and a
// second pass takes the steps. Runs are short and tiles are added with compensation, so the sums
// keep their digits at any height.
#pragma once

#include <algorithm>

#include "givens/fast_generate.h"
#include "layout/row_tile.h"

namespace jaxheap::JAXHEAP_ISA {

// The rows of a lane in the tiles of an m × n matrix: an even number, which leaves little of the
// last tile empty.
template <class E>
int64_t TileRun(int64_t m, int64_t n) {
  const int64_t fitting = kNarrowTileBytes / (2 * n * int64_t{sizeof(PacketOf<E>)});
  const int64_t most = std::clamp<int64_t>(fitting, kShortColumn / 4, kShortColumn / 2);
  const int64_t pairs = CeilDiv(m, 2 * kLanes<RealOf<E>>);
  return 2 * CeilDiv(pairs, CeilDiv(pairs, most));
}

// Some of the RunningSums.
template <class E>
struct SumsView {
  using T = RealOf<E>;
  E *high, *low;

  JAXHEAP_INLINE SumsView From(int64_t index) const { return {high + index, low + index}; }

  // Adds the lanes to a sum in order, or kUpwards in reverse. Returns the sum that each lane met.
  template <bool kUpwards, class Packet>
  JAXHEAP_INLINE Packet Scan(int64_t index, Packet terms) const {
    auto* const own_low = reinterpret_cast<ElementOf<Packet>*>(low + index);
    const Packet start = Broadcast<Packet>(*own_low);
    Packet before = start;
    WhileConstant<__builtin_ctz(kLanes<T>)>([&](auto round) JAXHEAP_LAMBDA {
      using Pattern = Neighbour<1 << round()>;
      auto neighbour = [](auto x) JAXHEAP_LAMBDA { return Shuffle<Pattern>(x, x); };
      const Packet other = PartByPart(neighbour, terms);
      const auto other_is_above = neighbour(LaneNumbers<T>()) < LaneNumbers<T>();
      before = Plus(before, Select(kUpwards ? ~other_is_above : other_is_above, other, Packet()));
      terms = Plus(terms, other);
      return true;
    });
    *own_low = FirstLane(Plus(start, terms));
    return Plus(Broadcast<Packet>(*reinterpret_cast<ElementOf<Packet>*>(high + index)), before);
  }
};

// Sums over the tiles so far, each as high + low.
template <class E>
struct RunningSums {
  using T = RealOf<E>;
  int64_t count;  // a multiple of the lanes
  E *high, *low;

  RunningSums(Arena& arena, int64_t least)
      : count(CeilDiv(least, kLanes<T>) * kLanes<T>),
        high(arena.Take<E>(count)),
        low(arena.Take<E>(count)) {}

  void Clear() const {
    for (E* part : {high, low}) std::memset(part, 0, count * sizeof(E));
  }
  void CarryAll() const {
    T *const highs = reinterpret_cast<T*>(high), *const lows = reinterpret_cast<T*>(low);
    for (int64_t i = 0; i < count * (1 + kIsComplex<E>); i += kLanes<T>) {
      auto new_high = LoadVector(highs + i), new_low = LoadVector(lows + i);
      Carry(new_high, new_low);
      StoreVector(new_high, highs + i), StoreVector(new_low, lows + i);
    }
  }
  JAXHEAP_INLINE SumsView<E> From(int64_t index) const { return {high + index, low + index}; }
};

// The steps of a stage or of its adjoint, on kWidth columns of a tile. Each row is multiplied by
// its gain, unless `gains` is nullptr.
template <bool kAdjoint, int kWidth, class Packet, class Gains>
JAXHEAP_NOINLINE void ApplyToColumns(const Step<Packet>* steps, Gains gains, Packet* first,
                                     int64_t run, int64_t stride,
                                     SumsView<ElementOf<Packet>> totals) {
  Packet halves[2][kWidth] = {}, sums[kWidth];  // Two sums for a column hide their latency.
  for (int64_t pair = 0; pair < run; pair += 2) {
    JAXHEAP_UNROLL
    for (int h = 0; h < 2; ++h) {
      const Packet factor = kAdjoint ? steps[pair + h].spread : steps[pair + h].gather;
      const Packet* const row = first + (pair + h) * stride;
      JAXHEAP_UNROLL
      for (int c = 0; c < kWidth; ++c) {
        halves[h][c] = MulAdd<kAdjoint, kAdjoint>(factor, row[c], halves[h][c]);
      }
    }
  }
  JAXHEAP_UNROLL
  for (int c = 0; c < kWidth; ++c) {
    sums[c] = totals.template Scan<kAdjoint>(c, Plus(halves[0][c], halves[1][c]));
  }
  for (int64_t done = 0; done < run; ++done) {
    const int64_t i = kAdjoint ? run - 1 - done : done;
    Step<Packet> step = steps[i];
    JAXHEAP_UNROLL
    for (int c = 0; c < kWidth; ++c) {
      Packet& entry = first[i * stride + c];
      if constexpr (std::is_null_pointer_v<Gains>) {
        step.template Apply<kAdjoint>(sums[c], sums[c], entry);
      } else {
        step.template Apply<kAdjoint>(sums[c], sums[c], entry, gains[i]);
      }
    }
  }
}

// The same on all the columns of `tile`, at most kMost in a pass.
template <bool kAdjoint, int kMost, class Packet, class Gains>
JAXHEAP_INLINE void ApplyInTile(const Step<Packet>* steps, Gains gains, const Matrix<Packet>& tile,
                                SumsView<ElementOf<Packet>> totals) {
  for (int64_t column = 0, pieces = CeilDiv(tile.width, kMost); pieces > 0; --pieces) {
    const int64_t width = pieces == 1 ? tile.width - column : (tile.width - column) / pieces;
    WithConstant<kMost>(width, [&](auto width) JAXHEAP_LAMBDA {
      ApplyToColumns<kAdjoint, width()>(steps, gains, tile.data + column, tile.rows, tile.stride,
                                        totals.From(column));
    });
    column += width;
  }
}

}  // namespace jaxheap::JAXHEAP_ISA
