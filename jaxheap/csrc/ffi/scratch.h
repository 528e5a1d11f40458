// Scratch memory.
//
// Faulting a fresh block in can take longer than factorising it, so large blocks are kept for later
// calls. They bypass malloc: glibc answers the freeing of a large block by keeping more of all that
// the process frees from then on.
#pragma once

#include <cstddef>

namespace jaxheap {

// Blocks of at least kMappedBytes are mapped, and once freed are kept, up to kKeptBytes in all.
constexpr size_t kMappedBytes = size_t{64} << 10, kKeptBytes = size_t{64} << 20;

// Uninitialised memory, aligned for any vector. Throws std::bad_alloc.
class Memory {
 public:
  static constexpr size_t kAlignment = 64;
  explicit Memory(size_t bytes);
  ~Memory();
  Memory(const Memory&) = delete;
  Memory& operator=(const Memory&) = delete;
  char* data() const { return aligned_; }

 private:
  void* block_;
  size_t mapped_bytes_ = 0;  // 0 for a block from malloc
  char* aligned_;
};

// Gives the kept blocks back to the system, and returns their size.
size_t ReleaseScratch();

// Call this on a block that is about to be written, to spare it most of its page faults.
void PreferHugePages(void* block, size_t bytes);

}  // namespace jaxheap
