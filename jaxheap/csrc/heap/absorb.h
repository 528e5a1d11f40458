// Adding rows W to a triangle R. Stage j makes the pivot R_jj real, and is then the heap transform
// of the generator (R_jj, column j of W) on the weak path.
//
// To take the rows out, each rotation is solved for the row of R that it started from. That is the
// mixed form of a hyperbolic rotation, which Bojanczyk, Brent, van Dooren and de Hoog (1987) show
// to be stable.
#pragma once

#include "ffi/threads.h"
#include "heap/rotation.h"
#include "problems/triangles.h"
#include "simd/rows.h"

namespace jaxheap::JAXHEAP_ISA {

template <class N>
using Turn = Rotation<N, RealOf<N>>;

// x becomes (x − s̄·y) / c, and then y becomes c·y − s·x.
template <class N, class Cell>
JAXHEAP_INLINE void UnmixRows(Turn<N> turn, Cell* first, Cell* second, int64_t width) {
  using V = RealOf<Cell>;
  // For c near 1, 1/c would round upwards more often than not, and R would drift.
  const V gain = Splat<V>((1 - turn.cosine) / turn.cosine), cosine = Splat<V>(turn.cosine);
  Cell sine = Broadcast<Cell>(turn.sine);
  for (int64_t c = 0; c < width; ++c) {
    Cell x = MulAdd<true, true>(sine, second[c], first[c]);
    first[c] = x = PartByPart([&](V part) JAXHEAP_LAMBDA { return Fma(gain, part, part); }, x);
    second[c] = MulAdd<true>(sine, x, Times(second[c], cosine));
  }
}

// RotationOf(p, q, p), given and updating `energy` = p². Then no turn waits for the root of the
// last.
template <class N>
JAXHEAP_INLINE Turn<N> TurnOn(RealOf<N>& p, RealOf<N>& energy, N q) {
  using R = RealOf<N>;
  energy += Energy(q);
  R norm = Sqrt(energy);
  // The cosine must be a true quotient: p·(1/p) is often below 1, never above, and R would drift.
  Turn<N> turn{p / norm, kIsComplex<N> ? Times(q, 1 / norm) : Over(q, norm)};
  if (const Mask<R> unsafe = OutOfRange(energy); __builtin_expect(Any(unsafe), false)) {
    Turn<N> safe;
    R length;
    RescaledRotation(p, q, unsafe, safe, length);
    turn = {unsafe ? safe.cosine : turn.cosine, Select(unsafe, safe.sine, turn.sine)};
    norm = unsafe ? length : norm;
    energy = unsafe ? length * length : energy;
  }
  p = norm;
  return turn;
}

// The rotation that sends (rest, q) to (p, 0), with `rest` in place of p. NaN unless p > |q|.
template <class N>
JAXHEAP_INLINE Turn<N> TurnBack(RealOf<N>& p, N q) {
  using R = RealOf<N>;
  const Scale<R> scale = ScaleOf(p);
  const R whole = p * scale.inverse;
  q = Times(q, scale.inverse);
  const R energy = whole * whole - Energy(q);
  const R rest = Sqrt(energy > R() ? energy : Splat<R>(std::numeric_limits<double>::quiet_NaN()));
  p = rest * scale.unit;
  return {rest / whole, Over(q, whole)};
}

template <class N>
class Absorb : Rows<N> {
 public:
  using Base = Rows<N>;
  using typename Base::Cell;
  using typename Base::R;

  // A matrix that is alone passes through one row of scratch.
  Absorb(Arena& arena, const AbsorbProblem& problem)
      : p_(problem),
        r_(Base::Take(arena, Base::kAlone ? 1 : p_.n, p_.n)),
        rows_(Base::Take(arena, p_.k, p_.n)),
        turns_(Base::Take(arena, p_.turns ? p_.n : 0, 2 * p_.k + 1)),
        stage_(arena.Take<Turn<N>>(p_.k)) {}

  void Run(Group group, const Pool& = {}) {
    const int64_t n = p_.n;
    Base::Load(p_.rows, group, n, rows_);
    R last = R();
    if constexpr (Base::kAlone) {
      const N* r = static_cast<const N*>(p_.r) + group.first * n * n;
      N* result = static_cast<N*>(p_.result) + group.first * n * n;
      for (int64_t j = 0; j < n; ++j) {
        Base::LoadRow(r + j * n, j, n, r_[0]);
        last = Stage(j, r_[0]);
        Base::StoreRow(r_[0], j, n, result + j * n);
      }
      for (int64_t i = 0; p_.downdate && last != last && i < n * n; ++i) result[i] = Filled(last);
    } else {
      LoadGroup(p_.r, group, r_);
      for (int64_t j = 0; j < n; ++j) {
        last = Stage(j, r_[j]);
        Base::ClearBefore(j, r_[j]);
      }
      if (p_.downdate && Any(last != last)) {
        r_.Update([&](N x) JAXHEAP_LAMBDA { return Select(last != last, Filled(last), x); });
      }
      StoreGroup(r_, group, p_.result);
    }
    if (p_.turns) Base::Store(turns_, 2 * p_.k + 1, group, p_.turns);
  }

 private:
  static JAXHEAP_INLINE N Filled(R x) {
    return PartByPart([&](R) JAXHEAP_LAMBDA { return x; }, N());
  }

  // A whole stage on a few columns, whose heaps stay in registers. That suits short rows.
  template <int kWidth>
  static JAXHEAP_INLINE void Descend(const Turn<N>* stage, Cell* top, Matrix<Cell> rows) {
    Cell heaps[kWidth];
    JAXHEAP_UNROLL
    for (int c = 0; c < kWidth; ++c) heaps[c] = top[c];
    for (int64_t i = 0; i < rows.rows; ++i) {
      Turn<N> turn = stage[i];
      JAXHEAP_UNROLL
      for (int c = 0; c < kWidth; ++c) {
        Cell y = rows[i][c];
        turn.Apply(heaps[c], y);
        rows[i][c] = y;
      }
    }
    JAXHEAP_UNROLL
    for (int c = 0; c < kWidth; ++c) top[c] = heaps[c];
  }

  // Returns the new diagonal entry. A NaN there spreads to the rows, and so to all later ones.
  JAXHEAP_INLINE R Stage(int64_t j, Cell* row) {
    const int64_t first = Base::CellAt(j + 1), width = r_.width - first;
    N pivot = GetEntry<N>(row, j), phase = One<N>();
    R norm = Re(pivot);
    if (Any(Magnitude(Minus(pivot, FromReal<N>(Abs(norm)))) != R())) {
      phase = Phase(pivot);
      norm = Re(Mul(Conj(phase), pivot));
      Base::Scale(Conj(phase), row, first, r_.width);
    }
    // Copies, which the stores to the rows cannot be taken to change.
    const Matrix<Cell> rows = rows_;
    Cell* const record = p_.turns ? turns_[j] : nullptr;
    const bool downdate = p_.downdate;
    if (record) SetEntry(record, 0, phase);
    R energy = norm * norm;
    Turn<N>* const stage = stage_;
    for (int64_t i = 0; i < rows.rows; ++i) {
      N q = GetEntry<N>(rows[i], j);
      stage[i] = downdate ? TurnBack(norm, q) : TurnOn(norm, energy, q);
    }
    for (int64_t i = 0; record && i < rows.rows; ++i) {
      SetEntry(record, 2 * i + 1, FromReal<N>(stage[i].cosine));
      SetEntry(record, 2 * i + 2, stage[i].sine);
    }
    if (downdate || Base::kAlone) {
      for (int64_t i = 0; i < rows.rows; ++i) {
        downdate ? UnmixRows(stage[i], row + first, rows[i] + first, width)
                 : RotateRows(stage[i], row + first, rows[i] + first, width);
      }
    } else if constexpr (!Base::kAlone) {
      if (width % 2) Descend<1>(stage, row + first, rows.Cells(first, 1));
      for (int64_t c = first + width % 2; c < rows.width; c += 2) {
        Descend<2>(stage, row + c, rows.Cells(c, 2));
      }
    }
    SetEntry(row, j, FromReal<N>(norm));
    return norm;
  }

  const AbsorbProblem p_;
  const Matrix<Cell> r_, rows_, turns_;
  Turn<N>* const stage_;
};

}  // namespace jaxheap::JAXHEAP_ISA
