// The Q of a QrUpdateProblem: extending it to span U, and rotating its columns.
//
// Both work down the columns, so a matrix that is alone is read by panels of rows, with one row in
// each lane. Sums go panel by panel and then pairwise, whatever the number of threads.
#pragma once

#include <algorithm>

#include "givens/rotation.h"
#include "layout/chooser.h"
#include "layout/rows.h"
#include "qr_update/problem.h"

namespace jaxheap::JAXHEAP_ISA {

// A rotation of two rows of R, which the same two columns of Q must make up for.
template <class N>
struct RowRotation {
  Rotation<N> rotation;
  int64_t first, second;
};

template <class N>
class Basis {
 public:
  JAXHEAP_LAYOUT_TYPES(N);

  // Column size() of the basis is zero, for a row of R that has no partner.
  Basis(Arena& arena, const QrUpdateProblem<E>& problem)
      : p_(problem),
        height_(WidthOf<N>(p_.m)),
        task_height_(kPanel * Max<int64_t>(1, Min<int64_t>(128, kPacketsPerTask / p_.k) / kPanel)),
        u_(TakeRows<N>(arena, p_.ut ? p_.p : 0, p_.m)),
        spare_(TakeRows<N>(arena, 1, p_.m)),
        sums_(arena.TakeMatrix<N>(p_.ut ? CeilDiv(height_, task_height_) : 0, p_.size() + 1)),
        known_(arena.Take<N>(p_.size())),
        own_(arena, p_, !kBatched<N> ? 0 : p_.m) {}

  void Open(Group group, const Pool& pool) {
    group_ = group;
    pool_ = pool;
    if (p_.ut) LoadRows<N>(p_.ut, group, p_.m, u_);
    if constexpr (kBatched<N>) LoadGroup(p_.q, group, own_.panel);
  }

  // Writes the size() coordinates of column s of U, which becomes a column of Q if there is room.
  void Express(int64_t s, N* coordinates) {
    const int64_t count = Min(p_.k + s, p_.size());
    std::fill_n(coordinates, p_.size(), N());
    if (count == p_.size()) {
      Project(u_[s], count, false, true);
      return (void)std::copy_n(known_, count, coordinates);
    }
    const auto scale = ScaleOf(Largest(u_[s]));
    ScaleRow(FromReal<N>(scale.inverse), u_[s], 0, height_);
    R norm = Orthogonalise(u_[s], count, coordinates);
    coordinates[count] = FromReal<N>(norm);
    for (int64_t j = 0; j <= count; ++j) coordinates[j] = Times(coordinates[j], scale.unit);
    ScaleRow(FromReal<N>(norm == R() ? R() : 1 / norm), u_[s], 0, height_);
    if (Any(norm == R())) {
      FarthestAxis(count, spare_[0]);
      const R length = Orthogonalise(spare_[0], count, nullptr);
      AddRow(FromReal<N>(norm == R() ? 1 / length : R()), spare_[0], u_[s], 0, height_);
    }
    Pad(u_[s], GetEntry<N>(u_[s], p_.m - 1));  // Spare lanes are stored over the last row.
  }

  // Stores the columns that stay.
  void Rotate(const RowRotation<N>* rotations, int64_t count) {
    spare_.Clear();
    auto rotate = [&](Matrix<Packet> panel, int64_t top, const Scratch& scratch)
                      JAXHEAP_LAMBDA { RotatePanel(rotations, count, panel, top, scratch.kept); };
    Pass(kRotateQCycles * count + kMoveQCycles * p_.k, 0, rotate);
    if constexpr (kBatched<N>) StoreGroup(own_.kept, group_, p_.new_q);
  }

 private:
  static constexpr int64_t kPanel = kBatched<N> ? 32 : kIsComplex<N> ? 4 : 8;  // in packets

  struct Scratch {
    Matrix<Packet> panel, kept;
    Packet* sums;
    Scratch(Arena& arena, const QrUpdateProblem<E>& p, int64_t height)
        : panel(arena.TakeMatrix<Packet>(height, p.k)),
          kept(p.first() == 0 && p.keep == p.k ? panel : arena.TakeMatrix<Packet>(height, p.keep)),
          sums(arena.Take<Packet>(p.size() + 1)) {}
  };

  // Takes Q·known from a column x if `subtract`, and then makes Qᴴx known if `gather`. Returns
  // |x|².
  JAXHEAP_NOINLINE R Project(Packet* x, int64_t count, bool subtract, bool gather) {
    auto project = [&](Matrix<Packet> panel, int64_t top, const Scratch& scratch) JAXHEAP_LAMBDA {
      Packet* part = x + top;
      for (int64_t j = 0; subtract && j < count; ++j) {
        const Matrix<Packet> column = Column(panel, top, j);
        Packet factor = Broadcast<Packet>(known_[j]);
        for (int64_t c = 0; c < panel.rows; ++c)
          part[c] = MulAdd<true>(factor, *column[c], part[c]);
      }
      if (top + panel.rows == height_) Pad(x, N());
      for (int64_t j = gather ? 0 : count; j <= count; ++j) {
        const auto column =
            j < count ? Column(panel, top, j) : Matrix<Packet>{part, panel.rows, 1, 1};
        Packet sum = Packet();
        for (int64_t c = 0; c < panel.rows; ++c)
          sum = MulAdd<false, true>(*column[c], part[c], sum);
        scratch.sums[j] = Plus(scratch.sums[j], sum);
      }
    };
    Pass(kProjectQCycles * count, count + 1, project);
    for (int64_t step = 1; step < sums_.rows; step *= 2) {
      for (int64_t i = 0; i + step < sums_.rows; i += 2 * step) {
        for (int64_t j = 0; j <= count; ++j) sums_[i][j] = Plus(sums_[i][j], sums_[i + step][j]);
      }
    }
    std::copy_n(sums_[0], count, known_);
    return Re(sums_[0][count]);
  }

  // Gram–Schmidt twice, which is enough (Daniel, Gragg, Kaufman and Stewart 1976): if the second
  // round takes half of what was left, that was rounding error. Returns the norm of the rest, or 0.
  JAXHEAP_NOINLINE R Orthogonalise(Packet* x, int64_t count, N* coordinates) {
    R norms2[3];
    for (int round = 0; round < 3; ++round) {
      norms2[round] = Project(x, count, round > 0, round < 2);
      for (int64_t j = 0; coordinates && round < 2 && j < count; ++j) {
        coordinates[j] = Plus(coordinates[j], known_[j]);
      }
    }
    const R least = Max(norms2[1] / 2, PowerOfTwo<R, -3 * kFractionBits<R>>());
    return norms2[2] <= least ? R() : Sqrt(norms2[2]);
  }

  // The column of the identity at the shortest row of Q. At least 1/m of its squared length is new.
  void FarthestAxis(int64_t count, Packet* x) {
    Pass(kWeighQCycles * count, 0, [&](Matrix<Packet> panel, int64_t top, const Scratch&) {
      for (int64_t c = 0; c < panel.rows; ++c) {
        V norm2 = V();
        for (int64_t j = 0; j < count; ++j) norm2 += Abs2(*Column(panel, top, j)[c]);
        x[top + c] = FromReal<Packet>(norm2);
      }
    });
    R least = Re(GetEntry<N>(x, 0));
    for (int64_t i = 1; i < p_.m; ++i) least = Min(least, Re(GetEntry<N>(x, i)));
    for (int64_t i = 0; i < p_.m; ++i) {
      const Mask<R> here = Re(GetEntry<N>(x, i)) == least;
      SetEntry(x, i, Select(here, One<N>(), N()));
      least = here ? Splat<R>(-1) : least;
    }
    Pad(x, N());
  }

  R Largest(const Packet* x) const {
    V largest = V();
    for (int64_t c = 0; c < height_; ++c) largest = Max(largest, Magnitude(x[c]));
    if constexpr (!kBatched<N>) {
      return FoldLanes(largest, [](V a, V b) JAXHEAP_LAMBDA { return Max(a, b); });
    } else {
      return largest;
    }
  }

  void Pad(Packet* x, N value) const {
    for (int64_t i = p_.m; i < height_ * kColumnsPerPacket<N>; ++i) SetEntry(x, i, value);
  }

  // Runs body(panel, top, scratch) on each panel of Q, which may add to `sums` of the scratch's
  // sums. `cycles` are for one packet's rows of a real matrix.
  template <class Body>
  void Pass([[maybe_unused]] double cycles, int64_t sums, const Body& body) const {
    auto run = [&](int64_t task, const Scratch& scratch) {
      std::fill_n(scratch.sums, sums, Packet());
      const int64_t end = Min(height_, (task + 1) * task_height_);
      for (int64_t top = task * task_height_; top < end; top += kPanel) {
        const Matrix<Packet> panel =
            scratch.panel.Rows(kBatched<N> ? top : 0, Min(kPanel, end - top));
        for (int64_t c = 0; !kBatched<N> && c < panel.rows; ++c) {
          LoadGroup(p_.q, RowsAt(top + c), panel.Rows(c, 1));
        }
        body(panel, top, scratch);
      }
      for (int64_t j = 0; j < sums; ++j) sums_[task][j] = Total<N>(scratch.sums[j]);
    };
    const int64_t tasks = CeilDiv(height_, task_height_);
    if constexpr (!kBatched<N>) {
      ParallelFor(WorthWaking(pool_, (kIsComplex<N> ? 2.5 : 1) * cycles * height_), tasks,
                  BytesFor<Scratch>(p_, kPanel), [&](int64_t task, char* memory) {
                    Arena arena(memory);
                    run(task, Scratch(arena, p_, kPanel));
                  });
    } else {
      for (int64_t task = 0; task < tasks; ++task) run(task, own_);
    }
  }

  JAXHEAP_INLINE Group RowsAt(int64_t packet) const {
    return {group_.first * p_.m + packet * kColumnsPerPacket<N>,
            Min(kColumnsPerPacket<N>, p_.m - packet * kColumnsPerPacket<N>)};
  }

  JAXHEAP_INLINE Matrix<Packet> Column(Matrix<Packet> panel, int64_t top, int64_t j) const {
    if (j < p_.k) return panel.Packets(j, 1);
    return {(j < p_.size() ? u_[j - p_.k] : spare_[0]) + top, panel.rows, 1, 1};
  }

  JAXHEAP_INLINE void RotatePanel(const RowRotation<N>* rotations, int64_t count,
                                  Matrix<Packet> panel, int64_t top, Matrix<Packet> kept) const {
    kept = kept.Rows(kBatched<N> ? top : 0, panel.rows);
    for (const RowRotation<N>* next = rotations; next < rotations + count; ++next) {
      const Matrix<Packet> xs = Column(panel, top, next->first);
      const Matrix<Packet> ys = Column(panel, top, next->second);
      Rotation<N> conjugate{Conj(next->rotation.cosine), Conj(next->rotation.sine)};
      auto rotation = conjugate.template Spread<Packet>();
      for (int64_t c = 0; c < panel.rows; ++c) {
        Packet x = *xs[c], y = *ys[c];
        rotation.Apply(x, y);
        *xs[c] = x;
        *ys[c] = y;
      }
    }
    for (int64_t j = 0; kept.data != panel.data && j < p_.keep; ++j) {
      const Matrix<Packet> column = Column(panel, top, p_.first() + j);
      for (int64_t c = 0; c < panel.rows; ++c) kept[c][j] = *column[c];
    }
    for (int64_t c = 0; !kBatched<N> && c < panel.rows; ++c) {
      StoreGroup(kept.Rows(c, 1), RowsAt(top + c), p_.new_q);
    }
  }

  const QrUpdateProblem<E> p_;
  const int64_t height_, task_height_;  // in packets
  const Matrix<Packet> u_, spare_;
  const Matrix<N> sums_;  // a row for each task
  N* const known_;
  const Scratch own_;
  Group group_{};
  Pool pool_;
};

}  // namespace jaxheap::JAXHEAP_ISA
