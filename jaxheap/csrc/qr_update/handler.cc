// The handler of qr_update.

#include "ffi/call.h"
#include "qr_update/problem.h"

namespace jaxheap {

// (q, r, and as many of ut and vh as the change has) -> (q, r)
JAXHEAP_HANDLER(qr_update) {
  const std::string_view name = call.Text("change");
  Require(name == "add" || name == "remove" || name == "band",
          "change must be add, remove or band");
  const Change change = name == "add"      ? Change::kAdd
                        : name == "remove" ? Change::kRemove
                                           : Change::kBand;
  call.RequireCounts(change == Change::kAdd ? 4 : change == Change::kRemove ? 3 : 2, 2);
  const int64_t m = call.Rows(0), k = call.Columns(0), n = call.Columns(1);
  const int64_t p = call.Integer("p"), keep = call.Integer("keep");
  Require(k <= m, "Q must not be wide");
  Require(0 < p && p <= m, "the change must have a rank from 1 to the rows of Q");
  QrUpdateProblem<E> problem{};
  problem.batch = call.Batch(), problem.m = m, problem.k = k, problem.n = n, problem.p = p;
  problem.change = change, problem.keep = keep;
  problem.q = call.Input(0, m, k), problem.r = call.Input(1, k, n);
  if (change != Change::kBand) problem.ut = call.Input(2, p, m);
  if (change == Change::kAdd) problem.vh = call.Input(3, p, n);
  problem.new_q = call.Output(0, m, keep), problem.new_r = call.Output(1, keep, n);
  const int64_t most = problem.size() - problem.first();
  Require(keep == most || (n <= keep && keep < most), "the new Q cannot have that many columns");
  call.Run(problem);
}

}  // namespace jaxheap
