// Scratch memory.
#pragma once

#include <cstddef>

namespace jaxheap {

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
  char* aligned_;
};

// Call this on a block from malloc that is about to be written. Faulting a fresh block in by small
// pages can take longer than factorising it.
void SparePageFaults(void* block, size_t bytes);

}  // namespace jaxheap
