#include "blas/microkernels.h"

#include "layout/traits.h"

namespace jaxheap::JAXHEAP_ISA {

namespace {

// `tiles` tiles of kRows × kColumns packets, one below the other.
template <int kRows, int kColumns, class Packet, class N>
JAXHEAP_NOINLINE void GemmTiles(const LoosePackets& result, bool add, const View<N>& left,
                                const View<Packet>& right, int64_t top, int64_t tiles,
                                int64_t depth) {
  using V = RealOf<Packet>;
  typedef ScalarOf<V> Loose __attribute__((vector_size(sizeof(V)), aligned(1), may_alias));
  const int64_t c_down = result.down, c_across = kBatched<N> ? result.across : sizeof(Packet);
  const int64_t a_down = left.down, a_across = left.across;
  const int64_t b_down = right.down, b_across = kBatched<N> ? right.across : 1;
  char* c = result.data + top * c_down;
  const N* rows = left.data + top * a_down;
  for (; tiles > 0; --tiles, rows += kRows * a_down) {
    Packet sums[kRows * kColumns];
    JAXHEAP_UNROLL
    for (Packet& sum : sums) sum = Packet();
    JAXHEAP_UNROLL
    for (int i = 0; !kBatched<N> && i < kRows; ++i) {
      JAXHEAP_UNROLL
      for (int at = 0; at <= kColumns * int{sizeof(Packet)}; at += 64) Prefetch(c, i * c_down + at);
    }
    const N* a = rows;
    const Packet* b = right.data;
    for (int64_t l = depth; l > 0; --l, a += a_across, b += b_down) {
      JAXHEAP_UNROLL
      for (int t = 0; t < kRows * kColumns; ++t) {
        // The shorter side stays in registers while the other passes by. Then 3 × 4 fits in 16.
        const int i = kRows < kColumns ? t % kRows : t / kColumns;
        const int j = kRows < kColumns ? t / kRows : t % kColumns;
        Packet& sum = sums[i * kColumns + j];
        sum = MulAdd(Broadcast<Packet>(a[i * a_down]), b[j * b_across], sum);
      }
    }
    auto finish = [&](bool onto) JAXHEAP_LAMBDA {
      JAXHEAP_UNROLL
      for (int t = 0; t < kRows * kColumns; ++t) {
        Loose* parts = reinterpret_cast<Loose*>(c + t % kColumns * c_across);
        parts[0] = onto ? parts[0] + Re(sums[t]) : Re(sums[t]);
        if constexpr (kIsComplex<Packet>) parts[1] = onto ? parts[1] + sums[t].im : sums[t].im;
        if (t % kColumns == kColumns - 1) c += c_down;
      }
    };
    add ? finish(true) : finish(false);
  }
}

}  // namespace

template <class Packet, class N>
void GemmPanel(const LoosePackets& c, bool add, const View<N>& a, const View<Packet>& b,
               int64_t rows, int64_t columns, int64_t depth) {
  assert(columns <= kTileColumns<Packet>);
  WithConstant<kTileColumns<Packet>>(columns, [&](auto width) JAXHEAP_LAMBDA {
    constexpr int kFew = width() < kTileColumns<Packet> ? 4 : kIsComplex<Packet> ? 2 : 3;
    constexpr int kRows = kManyRegisters ? 2 * kFew : kFew;
    // Two pairs of rows are quicker than three and one.
    const int64_t tiles = rows / kRows - (kRows == 3 && rows > 3 && rows % 3 == 1);
    const int64_t top = tiles * kRows, pairs = (rows - top) / 2;
    if (tiles > 0) GemmTiles<kRows, width()>(c, add, a, b, 0, tiles, depth);
    if (kRows > 2 && pairs > 0) GemmTiles<2, width()>(c, add, a, b, top, pairs, depth);
    if ((rows - top) % 2) GemmTiles<1, width()>(c, add, a, b, rows - 1, 1, depth);
  });
}

template <class Packet>
JAXHEAP_NOINLINE void TrsmRightLower(View<Packet> y, int64_t rows, View<Packet> negated,
                                     int64_t size, const Reciprocal<Packet>* reciprocals,
                                     bool y_is_lower) {
  for (int64_t end = size; end > 0;) {
    const int64_t begin = Max<int64_t>(end - kTileColumns<Packet>, 0);
    const int64_t band = y_is_lower ? 8 : rows;
    for (int64_t i = y_is_lower ? end : 0; end < size && i < rows; i += band) {
      const int64_t last = Min(i + band, rows);
      GemmPanel(y.From(i, begin), true, y.From(i, end), negated.From(end, begin), last - i,
                end - begin, (y_is_lower ? last : size) - end);
    }
    WithConstant<kTileColumns<Packet>>(end - begin, [&](auto width) JAXHEAP_LAMBDA {
      const View<Packet> block = negated.From(begin, begin);
      for (int64_t i = y_is_lower ? begin : 0; i < rows; ++i) {
        Packet solved[width()];
        JAXHEAP_UNROLL
        for (int j = width() - 1; j >= 0; --j) {
          Packet sum = y(i, begin + j);
          JAXHEAP_UNROLL
          for (int l = width() - 1; l > j; --l) sum = MulAdd(solved[l], block(l, j), sum);
          const Reciprocal<Packet>& reciprocal = reciprocals[begin + j];
          y(i, begin + j) = solved[j] = Times(Mul(sum, reciprocal.value), reciprocal.scale);
        }
      }
    });
    end = begin;
  }
}

#define JAXHEAP_INSTANTIATE_PANEL(Packet, N)                                                       \
  template void GemmPanel(const LoosePackets&, bool, const View<N>&, const View<Packet>&, int64_t, \
                          int64_t, int64_t);
#define JAXHEAP_INSTANTIATE(E)                                                         \
  JAXHEAP_INSTANTIATE_PANEL(PacketOf<E>, PacketOf<E>)                                  \
  JAXHEAP_INSTANTIATE_PANEL(PacketOf<E>, const E)                                      \
  template void TrsmRightLower(View<PacketOf<E>>, int64_t, View<PacketOf<E>>, int64_t, \
                               const Reciprocal<PacketOf<E>>*, bool);
JAXHEAP_FOR_ELEMENTS(JAXHEAP_INSTANTIATE)
#undef JAXHEAP_INSTANTIATE

}  // namespace jaxheap::JAXHEAP_ISA
