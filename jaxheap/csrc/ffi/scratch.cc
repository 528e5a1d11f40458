#include "ffi/scratch.h"

#include <cstdint>
#include <cstdlib>
#include <new>

#if defined(__linux__)
#include <sys/mman.h>
#endif

namespace jaxheap {

Memory::Memory(size_t bytes) : block_(std::malloc(bytes + kAlignment - 1)) {
  if (!block_) throw std::bad_alloc();
  aligned_ = static_cast<char*>(block_) + -reinterpret_cast<uintptr_t>(block_) % kAlignment;
  PreferHugePages(aligned_, bytes);
}

Memory::~Memory() { std::free(block_); }

void PreferHugePages([[maybe_unused]] void* block, [[maybe_unused]] size_t bytes) {
#if defined(MADV_HUGEPAGE)
  constexpr size_t kHugePage = size_t{2} << 20;
  if (bytes < 2 * kHugePage) return;
  const size_t skip = -reinterpret_cast<uintptr_t>(block) % kHugePage;
  // This is only advice, so a refusal does not matter.
  madvise(static_cast<char*>(block) + skip, (bytes - skip) / kHugePage * kHugePage, MADV_HUGEPAGE);
#endif
}

}  // namespace jaxheap
