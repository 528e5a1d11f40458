// Scratch memory is reused, within its bound.

#include "ffi/scratch.h"

#include <cstring>
#include <deque>

#include "check.h"

namespace jaxheap::check {
namespace {

// Holds blocks of these sizes all at once, and then frees them.
void Hold(const std::vector<size_t>& sizes) {
  std::deque<Memory> blocks;
  for (const size_t bytes : sizes) blocks.emplace_back(bytes);
}

void CheckScratch() {
  context = "scratch";
  constexpr size_t kMegabyte = 1 << 20;
  ReleaseScratch();
  Hold({kMappedBytes - 1, kKeptBytes + 1});
  Check(ReleaseScratch() == 0, "small and huge blocks are not kept");

  Memory(kMegabyte).data()[7] = 42;
  Hold({kMegabyte, 4 * kMegabyte});
  Check(Memory(kMegabyte / 2).data()[7] == 42, "the smallest block that fits comes back");
  Check(ReleaseScratch() / kMegabyte == 5, "a block that fits is not mapped again");

  Hold(std::vector<size_t>(100, kMegabyte));
  const size_t kept = ReleaseScratch();
  Check(kKeptBytes - 2 * kMegabyte < kept && kept <= kKeptBytes, "the total is bounded");
  Hold(std::vector<size_t>(2000, kMappedBytes));
  Check(ReleaseScratch() <= kKeptBytes, "and so it is for many small blocks");

  std::atomic<int> faults{0};
  ParallelFor(Threads(4).pool, 200, 0, [&](int64_t task, char*) {
    const size_t bytes = kMappedBytes / 2 * (1 + task % 7);
    const Memory block(bytes);
    std::memset(block.data(), task, bytes);
    std::this_thread::yield();
    faults += reinterpret_cast<uintptr_t>(block.data()) % Memory::kAlignment != 0 ||
              std::count(block.data(), block.data() + bytes, char(task)) != int64_t(bytes);
  });
  Check(faults == 0, "threads get aligned blocks of their own");
}

[[maybe_unused]] const bool kAddedScratch = (Suites().push_back(CheckScratch), true);

}  // namespace
}  // namespace jaxheap::check
