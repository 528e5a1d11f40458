// The order of the steps on a path. A step on the pair (i, j), i < j, leaves its heap in i and is
// the last to touch j, so whatever belongs to it is kept at index j. A leaf is a row that no step
// of the stage has touched yet.
#pragma once

#include "givens/options.h"
#include "simd/vectors.h"

namespace jaxheap::JAXHEAP_ISA {

// Steps that follow one pattern: i and j advance by di and dj.
struct Leg {
  int64_t i, j, di, dj, count;
  bool first_leaf, second_leaf;  // in all of its steps
};

class Route {
 public:
  const Path path;
  const int64_t rows;

  JAXHEAP_INLINE Route(Path path, int64_t rows)
      : path(path), rows(rows), blocks_((rows + (1 << kBlockLevels) - 1) >> kBlockLevels) {}

  // The one leaf that its leg does not call a leaf, or −1.
  JAXHEAP_INLINE int64_t Lone() const {
    return path == Path::kWeak ? 0 : path == Path::kStrong || rows % 2 ? rows - 1 : -1;
  }

  template <class Body>
  JAXHEAP_INLINE void ForEachLeg(bool backwards, const Body& body) const {
    const int64_t count = Legs();
    for (int64_t index = 0; index < count; ++index) {
      Leg leg = At(backwards ? count - 1 - index : index);
      if (backwards) {
        leg.i += (leg.count - 1) * leg.di, leg.j += (leg.count - 1) * leg.dj;
        leg.di = -leg.di, leg.dj = -leg.dj;
      }
      body(leg);
    }
  }

  // Calls body(i, j, whether i is a leaf, whether j is) for each step.
  template <class Body>
  JAXHEAP_INLINE void ForEachStep(bool backwards, const Body& body) const {
    const int64_t lone = Lone();
    ForEachLeg(backwards, [&](const Leg leg) JAXHEAP_LAMBDA {
      for (int64_t t = 0, i = leg.i, j = leg.j; t < leg.count; ++t, i += leg.di, j += leg.dj) {
        body(i, j, leg.first_leaf || j == 1, leg.second_leaf || j == lone);
      }
    });
  }

 private:
  // The tree's lowest levels go one block of rows at a time, while that is in cache.
  static constexpr int kBlockLevels = 5;

  JAXHEAP_INLINE int64_t Legs() const {
    if (rows < 2 || path != Path::kTree) return rows > 1;
    return 64 - __builtin_clzll(rows - 1) + (blocks_ - 1) * kBlockLevels;
  }

  JAXHEAP_INLINE Leg At(uint64_t index) const {
    if (path == Path::kWeak) return {0, 1, 0, 1, rows - 1, false, true};
    if (path == Path::kStrong) return {rows - 2, rows - 1, -1, -1, rows - 1, true, false};
    int64_t top = 0, end = rows, level = index - (blocks_ - 1) * kBlockLevels;
    if (level < kBlockLevels) {
      top = index / kBlockLevels << kBlockLevels, level = index % kBlockLevels;
      end = Min<int64_t>(top + (1 << kBlockLevels), rows);
    }
    const int64_t d = int64_t{1} << level;
    return {top, top + d, 2 * d, 2 * d, (end - top + d - 1) >> (level + 1), d == 1, d == 1};
  }

  const int64_t blocks_;
};

}  // namespace jaxheap::JAXHEAP_ISA
