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
  size_t bytes_;
  void* block_;
  char* aligned_;
};

// Asks for huge pages under a large block that is about to be written. Faulting a fresh block in by
// small pages can take longer than factorising it.
void PreferHugePages(void* block, size_t bytes);

}  // namespace jaxheap
