#include "ffi/scratch.h"

#include <algorithm>
#include <cstdint>
#include <cstdlib>
#include <mutex>
#include <new>

#if defined(__linux__)
#include <sys/mman.h>
#endif

namespace jaxheap {

namespace {

constexpr size_t kHugePage = size_t{2} << 20;

// malloc gives middle-sized blocks back to the system, and faulting them in again on every call
// can take a tenth of its time. So a few are kept. Smaller ones malloc keeps itself, and larger
// ones get huge pages.
class Spares {
 public:
  static bool Suits([[maybe_unused]] size_t bytes) {
#if defined(__SANITIZE_ADDRESS__)
    return false;  // A block that is larger than was asked for would hide an overflow.
#else
    return bytes >= 65536 && bytes < 2 * kHugePage;
#endif
  }

  // A block of at least `bytes`, which becomes its size; or null.
  void* Take(size_t& bytes) {
    const std::lock_guard<std::mutex> lock(mutex_);
    for (Block* block = blocks_ + count_; block-- != blocks_;) {
      if (block->bytes < bytes || block->bytes > bytes + bytes / 2) continue;
      bytes = block->bytes;
      return Remove(block);
    }
    return nullptr;
  }

  // Makes room by freeing the oldest.
  void Keep(void* data, size_t bytes) {
    const std::lock_guard<std::mutex> lock(mutex_);
    while (count_ == kMost || total_ + bytes > 8 * kHugePage) std::free(Remove(blocks_));
    blocks_[count_++] = {data, bytes};
    total_ += bytes;
  }

 private:
  struct Block {
    void* data;
    size_t bytes;
  };
  static constexpr size_t kMost = 16;

  void* Remove(Block* block) {
    void* data = block->data;
    total_ -= block->bytes;
    std::copy(block + 1, blocks_ + count_--, block);
    return data;
  }

  std::mutex mutex_;
  Block blocks_[kMost];
  size_t count_ = 0, total_ = 0;
};

// Never destroyed: a thread may still be at work when the process exits.
Spares& spares = *new Spares;

}  // namespace

Memory::Memory(size_t bytes)
    : bytes_(bytes), block_(Spares::Suits(bytes) ? spares.Take(bytes_) : nullptr) {
  if (!block_) block_ = std::malloc(bytes + kAlignment - 1);
  if (!block_) throw std::bad_alloc();
  aligned_ = static_cast<char*>(block_) + -reinterpret_cast<uintptr_t>(block_) % kAlignment;
  PreferHugePages(aligned_, bytes);
}

Memory::~Memory() { Spares::Suits(bytes_) ? spares.Keep(block_, bytes_) : std::free(block_); }

void PreferHugePages([[maybe_unused]] void* block, [[maybe_unused]] size_t bytes) {
#if defined(MADV_HUGEPAGE)
  if (bytes < 2 * kHugePage) return;
  const size_t skip = -reinterpret_cast<uintptr_t>(block) % kHugePage;
  // This is only advice, so a refusal does not matter.
  madvise(static_cast<char*>(block) + skip, (bytes - skip) / kHugePage * kHugePage, MADV_HUGEPAGE);
#endif
}

}  // namespace jaxheap
