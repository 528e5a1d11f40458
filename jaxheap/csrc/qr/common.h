// QR one panel of columns at a time, for both layouts. N is the type of a matrix entry: a packet in
// the batched layout, an element in the single layout.
#pragma once

#include "givens/fast_apply.h"
#include "layout/panels.h"
#include "layout/scaling.h"

namespace jaxheap::JAXHEAP_ISA {

// A loop would become a call of memset, which costs more than so few stores.
template <class Packet>
JAXHEAP_INLINE void ClearPackets(Packet* packets, int64_t count) {
  JAXHEAP_UNROLL
  for (int c = 0; c < kWidestPanel; ++c) {
    if (c >= count) return;
    packets[c] = Packet();
  }
}

struct NoShortcut {
  template <class... Arguments>
  bool operator()(const Arguments&...) const {
    return false;
  }
};

// Copies the generator of stage k, as an implicit Q holds it, to `kept` if that has data.
template <class N>
JAXHEAP_INLINE void KeepGenerator(const Stages<N>& stages, int64_t k, Column<N> column,
                                  View<N> kept) {
  for (int64_t j = 0; kept.data && j < stages.rows(); ++j) {
    kept(j, k) = j < k ? N() : Times(column(j), stages.RowScale(j));
  }
}

// Takes a panel of A to the same panel of R, in its first `r_rows` rows, and generates its stages.
// `ready` counts the finished stages, or is null if one thread takes all the panels in order.
// The generators go to `kept`, if that has data. shortcut(k, kind, packets) may
// do stage k itself, on the packets from its column on, and then returns true.
template <class N, class Packet, class Shortcut = NoShortcut>
JAXHEAP_INLINE void EliminatePanel(Stages<N>& stages, Panel<Packet> panel, const char* kinds,
                                   int64_t r_rows, std::atomic<int64_t>* ready, View<N> kept,
                                   const Shortcut& shortcut = {}) {
  constexpr int64_t kColumns = kColumnsPerPacket<N>;
  assert(panel.width <= kWidestPanel);
  const Matrix<Packet> packets = panel;
  RealOf<Packet> units[kWidestPanel], inverses[kWidestPanel];
  const bool scaled = EquilibrateColumns(packets, ScaleTo::kHeadroomIfNeeded, units, inverses);
  const int64_t begin = Min(panel.first, stages.count()), end = Min(panel.end, stages.count());
  for (int64_t done = 0; done < begin;) {
    const int64_t known = ready ? Min(WaitFor(*ready, done + 1), begin) : begin;
    ApplyStages<false>(stages, done, known, packets);
    done = known;
  }
  for (int64_t k = begin; k < end; ++k) {
    const int64_t own = k - panel.first;
    const Column<N> column{packets.data, packets.stride, own};
    KeepGenerator(stages, k, column, kept);
    const char kind = kinds ? kinds[k] : 'M';
    if (shortcut(k, kind, packets.From(own / kColumns))) continue;
    N diagonal = stages.Generate(k, kind, column);
    if (k + 1 < panel.end) {
      const int64_t next = (own + 1) / kColumns;
      ApplyOneStage<false>(stages, k, packets.From(next));
    }
    SetEntry(packets[k], own, diagonal);
  }
  if (ready && begin < end) ready->store(end, std::memory_order_release);

  if (scaled) ScaleColumns(packets.Rows(0, end), units);
  for (int64_t i = begin; i < end; ++i) {
    if constexpr (kColumns == 1) {
      ClearPackets(packets[i], i - panel.first);
    } else {
      for (int64_t j = 0; j < i - panel.first; ++j) SetEntry(packets[i], j, N());
    }
  }
  for (int64_t i = end; i < r_rows; ++i) ClearPackets(packets[i], packets.width);
}

// Sets the diagonal in a panel of zeros, to the identity as the stages have left it stored.
template <class N, class Packet>
JAXHEAP_INLINE void StartPanel(const Stages<N>& stages, Panel<Packet> panel) {
  const Matrix<Packet> packets = panel;
  const int64_t count = stages.count();
  for (int64_t j = panel.first; j < panel.end; ++j) {
    N entry = j == count ? Conj(stages.deferred_phase()) : One<N>();
    if (j >= count) entry = Times(entry, stages.RowScale(j));
    SetEntry(packets[j], j - panel.first, entry);
  }
}

// Fills a panel of zeros with its columns of Q, by running the stages backwards over the identity.
template <class N, class Packet>
JAXHEAP_INLINE void FormPanel(const Stages<N>& stages, Panel<Packet> panel) {
  constexpr int64_t kColumns = kColumnsPerPacket<N>;
  const Matrix<Packet> packets = panel;
  const int64_t count = stages.count();
  StartPanel(stages, panel);
  // A stage leaves the columns before its own alone.
  for (int64_t c = packets.width - 1; c >= 0; --c) {
    const int64_t first = panel.first + c * kColumns;
    const int64_t end = Min(Min(first + kColumns, panel.end), count);
    if (first >= end) continue;
    if constexpr (kColumns == 1) {
      ApplyOneStage<true>(stages, first, packets.From(c));
    } else {
      ApplyStages<true>(stages, first, end, packets.From(c));
    }
  }
  if (panel.first > 0) ApplyStages<true>(stages, 0, Min(panel.first, count), packets);
}

// Multiplies a panel of any width by the complete Q, or by Qᴴ.
template <class N, class Packet>
JAXHEAP_INLINE void ApplyQToPanel(const Stages<N>& stages, Matrix<Packet> panel, bool adjoint) {
  ForEachPanel(panel, [&](Matrix<Packet> packets) JAXHEAP_LAMBDA {
    RealOf<Packet> units[kWidestPanel], inverses[kWidestPanel];
    const bool scaled = EquilibrateColumns(packets, ScaleTo::kHeadroomIfNeeded, units, inverses);
    if (adjoint) ApplyStages<false>(stages, 0, stages.count(), packets);
    for (int64_t j = stages.count(); j < packets.rows; ++j) {
      ScaleRows(packets.Rows(j, 1), Splat<RealOf<Packet>>(stages.RowScale(j)));
    }
    if (!adjoint) ApplyStages<true>(stages, 0, stages.count(), packets);
    if (scaled) ScaleColumns(packets, units);
  });
}

}  // namespace jaxheap::JAXHEAP_ISA
