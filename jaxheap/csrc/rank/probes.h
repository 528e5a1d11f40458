// Fixed vectors that look random, through which a matrix is read in O(n²) work.
#pragma once

#include <cstdint>

namespace jaxheap::JAXHEAP_ISA {

constexpr int kProbes = 4;

// Entry `index` of the n × kProbes matrix of them: uniform, with mean 0 and variance 1. As `probes`
// in _core/matrices.py.
inline float Probe(uint32_t index) {
  uint32_t hash = (index + 1) * 2654435761u;
  hash = (hash ^ hash >> 15) * 2246822519u;
  return (static_cast<float>(hash >> 8) / (1 << 24) - 0.5f) * 3.4641016f;
}

}  // namespace jaxheap::JAXHEAP_ISA
