#include "ffi/scratch.h"

#include <sys/mman.h>

#include <algorithm>
#include <array>
#include <cstdint>
#include <cstdlib>
#include <mutex>
#include <new>

#if __has_include(<sanitizer/asan_interface.h>)
#include <sanitizer/asan_interface.h>
#else
#define ASAN_POISON_MEMORY_REGION(address, bytes) ((void)(address), (void)(bytes))
#define ASAN_UNPOISON_MEMORY_REGION(address, bytes) ((void)(address), (void)(bytes))
#endif

namespace jaxheap {
namespace {

struct Block {
  void* data = nullptr;
  size_t bytes = 0;
};

void Unmap(Block block) {
  ASAN_UNPOISON_MEMORY_REGION(block.data, block.bytes);
  munmap(block.data, block.bytes);
}

// The mapped blocks that no call is using, oldest first.
class KeptBlocks {
 public:
  // The smallest block that is large enough, if there is one.
  Block Take(size_t bytes) {
    const std::lock_guard<std::mutex> lock(mutex_);
    size_t best = count_;
    for (size_t i = 0; i < count_; ++i) {
      if (blocks_[i].bytes < bytes) continue;
      if (best == count_ || blocks_[i].bytes <= blocks_[best].bytes) best = i;
    }
    return best < count_ ? Remove(best) : Block();
  }

  void Keep(Block block) {
    if (block.bytes > kKeptBytes) return Unmap(block);
    const std::lock_guard<std::mutex> lock(mutex_);
    while (count_ == blocks_.size() || bytes_ + block.bytes > kKeptBytes) Unmap(Remove(0));
    blocks_[count_++] = block;
    bytes_ += block.bytes;
  }

  size_t Release() {
    const std::lock_guard<std::mutex> lock(mutex_);
    const size_t released = bytes_;
    while (count_ > 0) Unmap(Remove(count_ - 1));
    return released;
  }

 private:
  Block Remove(size_t index) {
    const Block block = blocks_[index];
    std::copy(blocks_.begin() + index + 1, blocks_.begin() + count_, blocks_.begin() + index);
    --count_;
    bytes_ -= block.bytes;
    return block;
  }

  std::mutex mutex_;
  std::array<Block, 256> blocks_;  // a few for each thread of a large machine
  size_t count_ = 0, bytes_ = 0;
};

KeptBlocks& Kept() {
  // Never destroyed, since XLA's threads may still be at work when the process exits.
  static KeptBlocks& kept = *new KeptBlocks;
  return kept;
}

Block Map(size_t bytes) {
  void* data = mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (data == MAP_FAILED) {
    if (ReleaseScratch() == 0) throw std::bad_alloc();
    return Map(bytes);
  }
  PreferHugePages(data, bytes);
  return {data, bytes};
}

}  // namespace

Memory::Memory(size_t bytes) {
  if (bytes < kMappedBytes) {
    block_ = std::malloc(bytes + kAlignment - 1);
    if (!block_) throw std::bad_alloc();
    aligned_ = static_cast<char*>(block_) + -reinterpret_cast<uintptr_t>(block_) % kAlignment;
    return;
  }
  // With a margin on each side, in which AddressSanitizer catches an overrun.
  const size_t wanted = bytes + 2 * kAlignment;
  Block block = Kept().Take(wanted);
  if (!block.data) block = Map(wanted);
  block_ = block.data;
  mapped_bytes_ = block.bytes;
  aligned_ = static_cast<char*>(block_) + kAlignment;
  ASAN_POISON_MEMORY_REGION(block_, mapped_bytes_);
  ASAN_UNPOISON_MEMORY_REGION(aligned_, bytes);
}

Memory::~Memory() {
  if (mapped_bytes_ == 0) {
    std::free(block_);
  } else {
    ASAN_POISON_MEMORY_REGION(block_, mapped_bytes_);
    Kept().Keep({block_, mapped_bytes_});
  }
}

size_t ReleaseScratch() { return Kept().Release(); }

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
