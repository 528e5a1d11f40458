// The reduced QR in the batched layout, a few rows at a time. A tile of the matrix stays in
// registers while it meets every stage, and it is the running sums that pass by. So the matrix is
// read once, however tall it is. The arithmetic is that of common.h, bit for bit.
//
// Tiles are counted from the bottom right, so the first ones may reach outside the matrix. A row
// above a stage's pivot has a step of zeros, and the pivot's step gathers it into sums of zero.
#pragma once

#include "givens/fast_stages.h"
#include "layout/scaling.h"

namespace jaxheap::JAXHEAP_ISA {

// A tile takes 16 of 32 registers. The smaller ones that fit AVX2 gain nothing.
constexpr bool kHasTiles = kManyRegisters;

template <class Packet>
class TiledQr {
 public:
  using V = RealOf<Packet>;

  TiledQr(Arena& arena, int64_t m, int64_t n)
      : m_(m),
        n_(n),
        count_(Min(m, n)),
        steps_(arena.Take<Step<Packet>>((m - Start(m, kRows)) * count_)),
        tile_steps_(arena.Take<Step<Packet>*>(CeilDiv(m, kRows))),
        sums_(arena.Take<Packet>((n - Start(n, kColumns)) * count_)),
        givens_(arena.Take<FastGivens<Packet>>(count_)),
        pivots_(arena.Take<Packet>(count_)),
        closes_(arena.Take<Packet>(count_)),
        units_(arena.Take<V>(n)),
        inverses_(arena.Take<V>(n)),
        highs_(arena.Take<Packet>(n - Start(n, kColumns))) {}

  // Takes A to R in place. Gives up, with A spoilt, if a stage has to rescale, if one after the
  // first may have to be compensated, or if an adjoint has to.
  JAXHEAP_NOINLINE bool Eliminate(Matrix<Packet> a, const char* kinds) {
    FindScales(a, ScaleTo::kHeadroomIfNeeded, units_, inverses_);
    steps_end_ = steps_;
    fresh_rows_ = V();
    for (int64_t c = 0; c < n_ - Start(n_, kColumns); ++c) highs_[c] = Packet();
    for (int64_t top = Start(m_, kRows); top < m_; top += kRows) {
      tile_steps_[(top + kRows - 1) / kRows] = steps_end_;
      top < count_ ? EliminateRows<true>(a, top) : EliminateRows<false>(a, top);
      steps_end_ += kRows * StagesAt(top);
    }

    const int64_t n = n_, count = count_;
    Mask<V> unsafe = fresh_rows_ > Splat<V>(kShortColumn);
    Packet deferred = One<Packet>();
    for (int64_t k = 0; k < count; ++k) {
      unsafe |= givens_[k].Unsafe();
      unsafe |= SmoothLanes<V>(m_, k, [&](int64_t row) JAXHEAP_LAMBDA {
        const int64_t padded = row - Start(m_, kRows);
        return tile_steps_[padded / kRows][k * kRows + padded % kRows];
      });
      const V norm = givens_[k].Norm();
      Packet phase = KindPhase(kinds ? kinds[k] : 'M', pivots_[k], deferred);
      closes_[k] = Times(phase, givens_[k].InverseNorm());
      a[k][k] = Times(Times(phase, norm), units_[k]);
    }
    const Packet* const closes = closes_;
    for (int64_t c = 0; c < n; ++c) {
      const int64_t padded = c - Start(n, kColumns), own = padded % kColumns;
      const Packet* sums = sums_ + (padded - own) * count + own;
      const V unit = units_[c];
      for (int64_t k = 0; k < Min(c, count); ++k) {
        Packet sum = k == 0 ? Plus(highs_[padded], sums[0]) : sums[k * kColumns];
        a[k][c] = Times(Mul(closes[k], sum), unit);
      }
      for (int64_t k = c + 1; k < count; ++k) a[k][c] = Packet();
    }
    return !Any(unsafe);
  }

  // Writes the reduced Q, by running the stages backwards over the identity.
  JAXHEAP_NOINLINE void FormQ(Matrix<Packet> q) {
    const int64_t count = count_;
    const Step<Packet>* steps = steps_end_;
    for (int64_t top = m_ - kRows; top > -kRows; top -= kRows) {
      steps -= kRows * StagesAt(top);
      Packet* sums = sums_;
      for (int64_t left = Start(count, kColumns); left < count; left += kColumns) {
        const int64_t right = left + kColumns;
        if (top + kRows == m_) {
          for (int64_t i = 0; i < right * kColumns; ++i) sums[i] = Packet();
          for (int64_t k = Max<int64_t>(left, 0); k < right; ++k) {
            sums[k * kColumns + k - left] = Conj(closes_[k]);
          }
        }
        Tile tile;
        ForEachEntry([&](int r, int c) JAXHEAP_LAMBDA { tile[r][c] = Packet(); });
        for (int64_t k = Min(right, top + kRows) - 1; k >= 0; --k) {
          Pass<true>(tile, steps + k * kRows, sums + k * kColumns, false);
        }
        ForEachEntry([&](int r, int c) JAXHEAP_LAMBDA {
          if (top + r >= 0 && left + c >= 0) q[top + r][left + c] = tile[r][c];
        });
        sums += count * kColumns;
      }
    }
  }

 private:
  static constexpr int kRows = 4, kColumns = kIsComplex<Packet> ? 2 : 4;
  using Tile = Packet[kRows][kColumns];

  // Where the first tile starts: at zero, or before it.
  static int64_t Start(int64_t size, int side) { return size - CeilDiv(size, side) * side; }
  // The number of stages that the rows of a tile meet.
  int64_t StagesAt(int64_t top) const { return Min(top + kRows, count_); }

  template <class Body>
  static JAXHEAP_INLINE void ForEachEntry(const Body& body) {
    JAXHEAP_UNROLL
    for (int t = 0; t < kRows * kColumns; ++t) body(t / kColumns, t % kColumns);
  }

  // One stage, or its adjoint, on a tile's columns from kFirst. step_of(r) is the step of row r.
  // The sums wait in `saved` between tiles; the stage's first tile finds none there.
  // With kSplit they have high parts too, as in a compensated stage.
  template <bool kAdjoint, int kFirst, bool kSplit = false, class StepOf>
  static JAXHEAP_INLINE void Pass(Tile& tile, const StepOf& step_of, Packet* saved, bool first,
                                  const Packet* highs = nullptr) {
    Packet sums[kColumns];
    JAXHEAP_UNROLL
    for (int c = kFirst; c < kColumns; ++c) sums[c] = first ? Packet() : saved[c];
    JAXHEAP_UNROLL
    for (int i = 0; i < kRows; ++i) {
      const int r = kAdjoint ? kRows - 1 - i : i;
      Step<Packet> step = step_of(r);

      JAXHEAP_UNROLL
      for (int c = kFirst; c < kColumns; ++c) {
        step.template Apply<kAdjoint>(sums[c], kSplit ? Plus(highs[c], sums[c]) : sums[c],
                                      tile[r][c]);
      }
    }
    JAXHEAP_UNROLL
    for (int c = kFirst; c < kColumns; ++c) saved[c] = sums[c];
  }

  template <bool kAdjoint>
  static JAXHEAP_INLINE void Pass(Tile& tile, const Step<Packet>* steps, Packet* saved,
                                  bool first) {
    Pass<kAdjoint, 0>(tile, [&](int r) JAXHEAP_LAMBDA { return steps[r]; }, saved, first);
  }

  // Takes the rows from `top` through all the stages, and writes their steps. kPivots says whether
  // any of those rows is a pivot's.
  template <bool kPivots>
  JAXHEAP_NOINLINE void EliminateRows(Matrix<Packet> a, int64_t top) {
    const int64_t n = n_, count = count_, stages = StagesAt(top);
    Step<Packet>* const steps = steps_end_;
    FastGivens<Packet>* const givens_of = givens_;
    const V* const inverses = inverses_;
    V weights[kRows];
    for (V& weight : weights) weight = Splat<V>(1);
    const auto all = AllLanes<Mask<V>>(true);
    Packet* sums = sums_;
    for (int64_t left = Start(n, kColumns); left < n; left += kColumns, sums += count * kColumns) {
      Tile tile;
      ForEachEntry([&](int r, int c) JAXHEAP_LAMBDA {
        const int64_t i = Max<int64_t>(top + r, 0), j = Max<int64_t>(left + c, 0);
        tile[r][c] = Times(a[i][j], inverses[j]);
      });
      const int64_t earlier = Min(left, stages);
      int64_t k = 0;
      // The first stage is compensated if the columns are not short. A run starts at a tile's top.
      Packet* const highs = highs_ + (left - Start(n, kColumns));
      const bool carry = top > 0 && AlwaysCompensated(m_, count, 0) && StartsRun(m_, top);
      for (int c = Max<int64_t>(1 - left, 0); carry && c < kColumns; ++c) Carry(highs[c], sums[c]);
      if (earlier > 0) {
        auto step_of = [&](int r) JAXHEAP_LAMBDA { return steps[r]; };
        Pass<false, 0, true>(tile, step_of, sums, top <= 0, highs);
        k = 1;
      }
      for (; k < Min(earlier, top); ++k) {
        Pass<false>(tile, steps + k * kRows, sums + k * kColumns, false);
      }
      for (; kPivots && k < earlier; ++k) {
        Pass<false>(tile, steps + k * kRows, sums + k * kColumns, true);
      }

      // The stages of the tile's own columns are generated as they are applied.
      WhileConstant<kColumns>([&](auto column) JAXHEAP_LAMBDA {
        constexpr int kOwn = column();
        k = left + kOwn;
        if (k < 0 || k >= stages) return k < 0;
        const bool first = kPivots && k >= top;
        FastGivens<Packet> givens = first ? FastGivens<Packet>() : givens_of[k];
        auto generate = [&](auto compensated, int r) JAXHEAP_LAMBDA {
          Step<Packet> step = {};
          if (!kPivots || top + r > k) {
            step = givens.template Next<true>(tile[r][kOwn], weights[r], weights[r]);
            if (compensated()) fresh_rows_ += weights[r] == Splat<V>(1) ? weights[r] : V();
          } else if (top + r == k) {
            givens = FastGivens<Packet>(pivots_[k] = tile[r][kOwn], weights[r]);
            step.gather = givens.open();
          }
          steps[k * kRows + r] = step;
          return step;
        };
        auto pass = [&](auto compensated) JAXHEAP_LAMBDA {
          auto step_of = [&](int r) JAXHEAP_LAMBDA { return generate(compensated, r); };
          Pass<false, kOwn + 1, compensated()>(tile, step_of, sums + k * kColumns, first, highs);
        };
        if (k == 0 ? carry : top > k && CompensatesNorm(m_, k) && StartsRun(m_, top))
          givens.EndRun(all);
        k == 0 ? pass(std::true_type()) : pass(std::false_type());
        givens_of[k] = givens;
        return true;
      });
    }
  }

  const int64_t m_, n_, count_;
  Step<Packet>* const steps_;        // by row of tiles, then by stage
  Step<Packet>** const tile_steps_;  // where those of each row of tiles start
  Step<Packet>* steps_end_ = nullptr;
  Packet* const sums_;  // by column of tiles, then by stage
  FastGivens<Packet>* const givens_;
  Packet *const pivots_, *const closes_;
  V *const units_, *const inverses_;
  Packet* const highs_;  // of the first stage's sums
  V fresh_rows_{};       // how many the first stage has left with a weight of 1
};

}  // namespace jaxheap::JAXHEAP_ISA
