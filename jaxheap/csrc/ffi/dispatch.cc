#include "ffi/dispatch.h"

#include <atomic>
#include <optional>
#include <string_view>

namespace jaxheap {
namespace {

std::atomic<Isa> selected{Isa::baseline};

std::optional<Isa> Find(std::string_view name) {
#if defined(JAXHEAP_WITH_avx512)
  if (name == "avx512" && __builtin_cpu_supports("fma") && __builtin_cpu_supports("avx512f") &&
      __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl")) {
    return Isa::avx512;
  }
#endif
#if defined(JAXHEAP_WITH_avx2)
  if (name == "avx2" && __builtin_cpu_supports("fma") && __builtin_cpu_supports("avx2")) {
    return Isa::avx2;
  }
#endif
#if defined(JAXHEAP_WITH_baseline)
  if (name == "baseline") return Isa::baseline;
#endif
  return std::nullopt;
}

}  // namespace

bool SelectIsa(const char* name) {
  const std::optional<Isa> isa = Find(name);
  if (isa) selected = *isa;
  return isa.has_value();
}

Isa SelectedIsa() { return selected; }

}  // namespace jaxheap
