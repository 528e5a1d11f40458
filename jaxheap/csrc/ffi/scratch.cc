#include "ffi/scratch.h"

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <cstdlib>
#include <new>

#if defined(__linux__)
#include <sys/mman.h>
#endif

namespace jaxheap {

namespace {

void PreferHugePages([[maybe_unused]] void* block, [[maybe_unused]] size_t bytes) {
#if defined(MADV_HUGEPAGE)
  constexpr size_t kHugePage = size_t{2} << 20;
  if (bytes < 2 * kHugePage) return;
  const size_t skip = -reinterpret_cast<uintptr_t>(block) % kHugePage;
  // This is only advice, so a refusal does not matter.
  madvise(static_cast<char*>(block) + skip, (bytes - skip) / kHugePage * kHugePage, MADV_HUGEPAGE);
#endif
}

// glibc gives freed memory back to the system once it has twice as much as the largest mapped block
// that it has seen freed, counting blocks of up to 32 MB. A call frees several blocks of about one
// size, so each call would fault them all in again. Freeing one larger block, which is never
// touched, raises that limit. Limits that the user has set stay as they are.
void KeepWhenFreed([[maybe_unused]] size_t bytes) {
#if defined(__GLIBC__)
  static std::atomic<size_t> largest{size_t{128} << 10};
  const size_t wanted = std::min(4 * bytes, size_t{31} << 20);
  if (wanted <= largest.load(std::memory_order_relaxed)) return;
  largest = wanted;
  void* volatile block = std::malloc(wanted);
  std::free(block);
#endif
}

}  // namespace

void SparePageFaults(void* block, size_t bytes) {
  PreferHugePages(block, bytes);
  KeepWhenFreed(bytes);
}

Memory::Memory(size_t bytes) : block_(std::malloc(bytes + kAlignment - 1)) {
  if (!block_) throw std::bad_alloc();
  aligned_ = static_cast<char*>(block_) + -reinterpret_cast<uintptr_t>(block_) % kAlignment;
  SparePageFaults(aligned_, bytes);
}

Memory::~Memory() { std::free(block_); }

}  // namespace jaxheap
