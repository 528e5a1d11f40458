// The choices that several operations on rotations share, and how a handler reads them.
#pragma once

#include "ffi/call.h"

namespace jaxheap {

enum class Path { kWeak, kStrong, kTree };

// A map itself, or one of its two derivatives. Cotangents follow JAX's convention.
enum class Rule { kValue, kPushforward, kPullback };

inline Path PathOf(const Call& call) {
  const std::string_view path = call.Text("path");
  Require(path == "weak" || path == "strong" || path == "tree",
          "path must be weak, strong or tree");
  return path == "weak" ? Path::kWeak : path == "strong" ? Path::kStrong : Path::kTree;
}

inline Rule RuleOf(const Call& call, bool has_value) {
  const std::string_view rule = call.Text("rule");
  if (has_value && rule == "value") return Rule::kValue;
  Require(rule == "pushforward" || rule == "pullback",
          has_value ? "rule must be value, pushforward or pullback"
                    : "rule must be pushforward or pullback");
  return rule == "pushforward" ? Rule::kPushforward : Rule::kPullback;
}

}  // namespace jaxheap
