#include "ffi/threads.h"

#include <algorithm>
#include <cfenv>
#include <chrono>
#include <memory>
#include <new>
#include <thread>

#include "ffi/scratch.h"

namespace jaxheap {
namespace {

// Scratch of a size that any stack can spare goes there. A group of tiny matrices would notice
// malloc.
constexpr size_t kStackBytes = 16384;

// Helpers share ownership, since the pool may start one after the job is over. Such a latecomer
// finds no task left, and touches nothing else.
struct Job {
  int64_t count;
  void (*task)(const void*, int64_t, char*);
  const void* closure;
  char* scratch;
  size_t scratch_bytes;
  std::fenv_t environment;
  std::atomic<int64_t> next{0}, workers{0}, done{0};
  std::atomic<bool> out_of_memory{false};

  void Work() {
    int64_t index = next++, finished = 0;
    if (index >= count) return;
    char* own = scratch + workers++ * scratch_bytes;
    for (; index < count; index = next++, ++finished) {
      try {
        task(closure, index, own);
      } catch (const std::bad_alloc&) {
        out_of_memory = true;
      }
    }
    done += finished;
  }
};

void Help(void* data) {
  const std::unique_ptr<std::shared_ptr<Job>> job(static_cast<std::shared_ptr<Job>*>(data));
  // Treat subnormal numbers as the caller does, or results would depend on who computed them.
  std::fenv_t own;
  std::fegetenv(&own);
  std::fesetenv(&(*job)->environment);
  (*job)->Work();
  std::fesetenv(&own);
}

}  // namespace

int64_t WaitFor(const std::atomic<int64_t>& counter, int64_t value) {
  for (int64_t tries = 0;; ++tries) {
    const int64_t seen = counter.load(std::memory_order_acquire);
    if (seen >= value) return seen;
    if (tries < 2000) {
      std::this_thread::yield();
    } else {
      std::this_thread::sleep_for(std::chrono::microseconds(50));
    }
  }
}

void RunTasks(const Pool& pool, int64_t count, size_t scratch_bytes,
              void (*task)(const void*, int64_t, char*), const void* closure) {
  const int64_t workers = std::min(pool.threads, count);
  scratch_bytes += -scratch_bytes % Memory::kAlignment;
  auto alone = [&](char* scratch) {
    for (int64_t index = 0; index < count; ++index) task(closure, index, scratch);
  };
  if (workers <= 1 && scratch_bytes <= kStackBytes) {
    return alone(
        static_cast<char*>(__builtin_alloca_with_align(scratch_bytes, 8 * Memory::kAlignment)));
  }
  const Memory scratch(workers * scratch_bytes);
  if (workers <= 1) return alone(scratch.data());
  const auto job = std::make_shared<Job>();
  job->count = count;
  job->task = task;
  job->closure = closure;
  job->scratch = scratch.data();
  job->scratch_bytes = scratch_bytes;
  std::fegetenv(&job->environment);
  try {
    for (int64_t i = 1; i < workers; ++i) {
      pool.schedule(pool.context, Help, new std::shared_ptr<Job>(job));
    }
  } catch (const std::bad_alloc&) {
    // Helpers may be at work already, so the job must go on, with fewer of them.
  }
  job->Work();
  WaitFor(job->done, count);
  if (job->out_of_memory) throw std::bad_alloc();
}

}  // namespace jaxheap
