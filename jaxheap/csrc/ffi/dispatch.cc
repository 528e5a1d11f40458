// The choice of instruction set, at run time.
#include <atomic>
#include <string_view>

#include "ffi/problems.h"

namespace jaxheap {

namespace baseline {
extern const Kernels kKernels[4];
}
namespace avx2 {
extern const Kernels kKernels[4];
}
namespace avx512 {
extern const Kernels kKernels[4];
}

namespace {

std::atomic<const Kernels*> selected{baseline::kKernels};

const Kernels* Find(std::string_view name) {
#if defined(__x86_64__)
  const bool has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  const bool has_avx512 = has_avx2 && __builtin_cpu_supports("avx512f") &&
                          __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl");
  if (name == "avx512" && has_avx512) return avx512::kKernels;
  if (name == "avx2" && has_avx2) return avx2::kKernels;
#endif
  return name == "baseline" ? baseline::kKernels : nullptr;
}

}  // namespace

bool SelectIsa(const char* name) {
  const Kernels* kernels = Find(name);
  if (kernels) selected = kernels;
  return kernels != nullptr;
}

const Kernels& KernelsFor(Element element) { return selected.load()[element]; }

}  // namespace jaxheap
