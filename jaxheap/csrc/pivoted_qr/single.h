// The decomposition with pivoting of one larger matrix, in the single layout.
#pragma once

#include <vector>

#include "pivoted_qr/common.h"
#include "pivoted_qr/row_sort.h"

namespace jaxheap::JAXHEAP_ISA {

// For each step in turn, runs lead(step) and then follow(step, part) on every part. A thread starts
// with the same part each time, whose data are in its cache, and then takes any that are left. So
// nobody waits for a thread that has not started.
template <class Lead, class Follow>
void InLockstep(const Pool& pool, int64_t steps, const Lead& lead, const Follow& follow) {
  struct alignas(64) Counter {
    std::atomic<int64_t> value{0};
  };
  const int64_t parts = pool.threads;
  std::vector<Counter> claimed(parts);
  Counter led, followed;
  lead(0);
  led.value = 1;
  ParallelFor(pool, parts, 0, [&](int64_t own, char*) {
    for (int64_t step = 0; (step = WaitFor(led.value, step + 1) - 1) < steps; ++step) {
      for (int64_t i = 0; i < parts; ++i) {
        const int64_t part = (own + i) % parts;
        int64_t expected = step;
        if (!claimed[part].value.compare_exchange_strong(expected, step + 1)) continue;
        follow(step, part);
        if (++followed.value < (step + 1) * parts) continue;
        if (step + 1 < steps) lead(step + 1);
        led.value = step + 2;
      }
    }
  });
}

template <class E>
class SinglePivotedQr {
 public:
  using Packet = PacketOf<E>;
  using T = RealOf<E>;

  SinglePivotedQr(Arena& arena, const PivotedQrProblem<E>& problem)
      : p_(problem),
        elimination_(arena, p_),
        classes_(arena.Take<Bits<T>>(p_.Sorts() ? p_.m : 0)),
        rows_(arena.Take<int32_t>(p_.Sorts() ? p_.m : 0)) {
    const int64_t width = CeilDiv(p_.n, kLanes<T>),
                  stride = Min<int64_t>(width, kPanelPackets<Packet>);
    a_ = {nullptr, p_.m, width, stride, p_.m * stride};
    a_.data = arena.Take<Packet>(a_.panels() * a_.pitch);
  }

  void Run(Group group, const Pool& pool) {
    const int64_t index = group.first, k = elimination_.stages().count();
    Load(index);
    elimination_.Start(a_);
    const View<E> kept = MatrixIn(p_.generators, index, p_.m, k);
    // The threads meet at every stage, so each needs a fair amount to do in between.
    Pool threads = pool;
    const int64_t packets = p_.m * a_.width * (kIsComplex<E> ? 3 : 1);
    threads.threads =
        Max<int64_t>(Min(Min(pool.threads, a_.panels()), packets / kPacketsPerThread), 1);
    InLockstep(
        threads, k, [&](int64_t stage) { elimination_.Generate(stage, kept); },
        [&](int64_t stage, int64_t part) { elimination_.Pass(stage, part, threads.threads); });
    elimination_.Finish(p_.r_rows);

    E* r = MatrixIn(p_.r, index, p_.r_rows, p_.n).data;
    for (int64_t first = 0; first < p_.n; first += kPanelColumns) {
      StoreColumns(a_.From(first / kLanes<T>).Rows(0, p_.r_rows), Min(kPanelColumns, p_.n - first),
                   r + first, p_.n);
    }
    if (p_.truncated) elimination_.StoreTruncated(p_, group);
    StoreIntegers(elimination_.permutation(), p_.n, group, p_.columns);
    if (p_.b) Project(index, pool);
    Panels<E>(p_.m, p_.q ? p_.r_rows : 0).ForEach(pool, [&](Panel<Packet> panel) {
      panel.Clear();
      FormPanel(elimination_.stages(), panel);
      StorePanel<E>(panel, p_.r_rows, {index, 1}, p_.q);
    });
  }

 private:
  static constexpr int64_t kPanelColumns = kPanelPackets<Packet> * kLanes<T>;

  void Load(int64_t index) {
    const E* a = p_.a + index * p_.m * p_.n;
    reordered_ = p_.Sorts() && ClassifyRows<E>({a, p_.n, 1}, p_.m, p_.n, classes_);
    if (reordered_) SortRows<T>(classes_, 1, p_.m, rows_);
    for (int64_t i = 0; p_.rows && i < p_.m; ++i)
      p_.rows[index * p_.m + i] = reordered_ ? rows_[i] : i;
    for (int64_t first = 0; first < p_.n; first += kPanelColumns) {
      LoadInOrder(a + first, p_.n, Min(kPanelColumns, p_.n - first), a_.From(first / kLanes<T>));
    }
  }

  void LoadInOrder(const E* from, int64_t pitch, int64_t columns, Matrix<Packet> packets) const {
    if (!reordered_) return LoadColumns(from, pitch, columns, packets);
    // The order is stable, so neighbouring rows tend to stay together.
    for (int64_t top = 0, bottom = 1; top < p_.m; top = bottom++) {
      while (bottom < p_.m && rows_[bottom] == rows_[bottom - 1] + 1) ++bottom;
      LoadColumns(from + rows_[top] * pitch, pitch, columns, packets.Rows(top, bottom - top));
    }
  }

  void Project(int64_t index, const Pool& pool) const {
    const View<const E> b = MatrixIn(p_.b, index, p_.m, p_.b_columns);
    Panels<E>(p_.m, p_.b_columns).ForEach(pool, [&](Panel<Packet> panel) {
      LoadInOrder(&b(0, panel.first), p_.b_columns, panel.end - panel.first, panel);
      ApplyQToPanel(elimination_.stages(), panel, /*adjoint=*/true);
      StorePanel<E>(panel.Top(p_.r_rows), p_.b_columns, {index, 1}, p_.projected);
    });
  }

  const PivotedQrProblem<E> p_;
  PivotedElimination<E> elimination_;
  Bits<T>* const classes_;
  int32_t* const rows_;
  PanelMatrix<Packet> a_;
  bool reordered_ = false;
};

}  // namespace jaxheap::JAXHEAP_ISA
