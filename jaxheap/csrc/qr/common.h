// QR one panel of columns at a time, for both layouts. N is the type of a matrix entry: a packet in
// the batched layout, an element in the single layout.
#pragma once

#include "givens/fast_apply.h"
#include "layout/scaling.h"

namespace jaxheap::JAXHEAP_ISA {

static_assert(kPanelPackets<Floats> <= kMostPackets);

template <class N, class Packet>
constexpr int64_t kColumnsPerPacket = sizeof(Packet) / sizeof(N);

// Columns `first` to `end` of a matrix, at most kWidestPanel packets wide.
template <class Packet>
struct Panel {
  Matrix<Packet> packets;
  int64_t first, end;
};

// Cuts `columns` columns into panels of about equal width.
template <class N, class Packet>
struct Partition {
  int64_t columns, count, width;

  JAXHEAP_INLINE explicit Partition(int64_t columns) : columns(columns) {
    const int64_t packets = CeilDiv(columns, kColumnsPerPacket<N, Packet>);
    count = CeilDiv(packets, kPanelPackets<Packet>);
    width = count <= 1 ? packets : CeilDiv(packets, count);
  }
  JAXHEAP_INLINE int64_t First(int64_t index) const {
    return Min(index * width * kColumnsPerPacket<N, Packet>, columns);
  }
};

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

// Takes a panel of A to the same panel of R, in its first `r_rows` rows, and generates its stages.
// `progress` is told of finished stages, and asked for those of earlier panels.
// keep(row, k, entry) receives the generators if it is not null. shortcut(k, kind, packets) may
// do stage k itself, on the packets from its column on, and then returns true.
template <class N, class Packet, class Progress, class Keep, class Shortcut = NoShortcut>
JAXHEAP_INLINE void EliminatePanel(Stages<N>& stages, Panel<Packet> panel, const char* kinds,
                                   int64_t r_rows, Progress& progress, const Keep* keep,
                                   const Shortcut& shortcut = {}) {
  constexpr int64_t kColumns = kColumnsPerPacket<N, Packet>;
  const Matrix<Packet> packets = panel.packets;
  const ColumnScales<Packet> scales(packets);
  const int64_t begin = Min(panel.first, stages.count()), end = Min(panel.end, stages.count());
  for (int64_t done = 0; done < begin;) {
    const int64_t ready = progress.Await(done + 1, begin);
    ApplyStages<false>(stages, done, ready, packets);
    done = ready;
  }
  for (int64_t k = begin; k < end; ++k) {
    const int64_t own = k - panel.first;
    const Column<N> column{packets.data, packets.stride, own};
    for (int64_t j = 0; keep && j < packets.rows; ++j) {
      (*keep)(j, k, j < k ? N() : Times(column(j), stages.RowScale(j)));
    }
    const char kind = kinds ? kinds[k] : 'M';
    if (shortcut(k, kind, packets.Packets(own / kColumns, packets.width - own / kColumns)))
      continue;
    N diagonal = stages.Generate(k, kind, column);
    if (k + 1 < panel.end) {
      const int64_t next = (own + 1) / kColumns;
      ApplyOneStage<false>(stages, k, packets.Packets(next, packets.width - next));
    }
    SetEntry(packets[k], own, diagonal);
  }
  if (begin < end) progress.Finish(end);

  scales.Undo(packets.Rows(0, end));
  for (int64_t i = begin; i < end; ++i) {
    if constexpr (kColumns == 1) {
      ClearPackets(packets[i], i - panel.first);
    } else {
      for (int64_t j = 0; j < i - panel.first; ++j) SetEntry(packets[i], j, N());
    }
  }
  for (int64_t i = end; i < r_rows; ++i) ClearPackets(packets[i], packets.width);
}

// Fills a panel of zeros with its columns of Q, by running the stages backwards over the identity.
template <class N, class Packet>
JAXHEAP_INLINE void FormPanel(const Stages<N>& stages, Panel<Packet> panel) {
  constexpr int64_t kColumns = kColumnsPerPacket<N, Packet>;
  const Matrix<Packet> packets = panel.packets;
  const int64_t count = stages.count();
  for (int64_t j = panel.first; j < panel.end; ++j) {
    N entry = j == count ? Conj(stages.deferred_phase()) : One<N>();
    if (j >= count) entry = Times(entry, stages.RowScale(j));
    SetEntry(packets[j], j - panel.first, entry);
  }
  // A stage leaves the columns before its own alone.
  for (int64_t c = packets.width - 1; c >= 0; --c) {
    const int64_t first = panel.first + c * kColumns;
    const int64_t end = Min(Min(first + kColumns, panel.end), count);
    if (first >= end) continue;
    if constexpr (kColumns == 1) {
      ApplyOneStage<true>(stages, first, packets.Packets(c, packets.width - c));
    } else {
      ApplyStages<true>(stages, first, end, packets.Packets(c, packets.width - c));
    }
  }
  if (panel.first > 0) ApplyStages<true>(stages, 0, Min(panel.first, count), packets);
}

// Generates the stages of a panel of stored generators, which it spoils.
template <class N, class Packet>
JAXHEAP_INLINE void RegeneratePanel(Stages<N>& stages, Panel<Packet> panel) {
  for (int64_t k = panel.first; k < panel.end; ++k) {
    const int64_t own = k - panel.first;
    const Column<N> column{panel.packets.data, panel.packets.stride, own};
    for (int64_t j = k; j < panel.packets.rows; ++j) {
      SetEntry(panel.packets[j], own, Over(column(j), stages.RowScale(j)));
    }
    stages.Generate(k, 'M', column);
  }
}

// Multiplies a panel by the complete Q, or by Qᴴ.
template <class N, class Packet>
JAXHEAP_INLINE void ApplyToPanel(const Stages<N>& stages, Matrix<Packet> packets, bool adjoint) {
  const ColumnScales<Packet> scales(packets);
  if (adjoint) ApplyStages<false>(stages, 0, stages.count(), packets);
  for (int64_t j = stages.count(); j < packets.rows; ++j) {
    const auto scale = Splat<RealOf<Packet>>(stages.RowScale(j));
    packets.Rows(j, 1).Update([&](Packet packet) JAXHEAP_LAMBDA { return Times(packet, scale); });
  }
  if (!adjoint) ApplyStages<true>(stages, 0, stages.count(), packets);
  scales.Undo(packets);
}

}  // namespace jaxheap::JAXHEAP_ISA
