// The handlers of the tests of rank.

#include "ffi/call.h"
#include "rank/problem.h"

namespace jaxheap {

// r -> 1 or 0
JAXHEAP_HANDLER(rank_deficient) {
  const int64_t rows = call.Integer("rows");
  call.RequireCounts(1, 1);
  const int64_t k = call.Rows(0);
  Require(rows >= k, "the matrix must have at least the rows of its R");
  call.Run(RankDeficientProblem<E>{.batch = call.Batch(),
                                   .k = k,
                                   .rows = rows,
                                   .r = call.Input(0, k, k),
                                   .result = call.IntegerOutput(0, 1)});
}

// r -> flags and level
JAXHEAP_HANDLER(dependent_columns) {
  call.RequireCounts(1, 1);
  const int64_t n = call.Columns(0);
  call.Run(DependentColumnsProblem<E>{.batch = call.Batch(),
                                      .n = n,
                                      .tolerance = call.Number("tolerance"),
                                      .margin = call.Number("margin"),
                                      .onwards = call.Flag("onwards"),
                                      .r = call.Input(0, n, n),
                                      .flags = call.IntegerOutput(0, n + 1)});
}

}  // namespace jaxheap
