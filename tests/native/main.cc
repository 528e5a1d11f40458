// Usage: check SEED/PARTS. Consecutive seeds go through all the parts.

#include "check.h"

int main(int count, char** arguments) {
  using namespace jaxheap::check;
  size_t seed, parts;
  if (count != 2 || std::sscanf(arguments[1], "%zu/%zu", &seed, &parts) != 2 || parts == 0) {
    std::printf("the argument must be SEED/PARTS, as in 0/1\n");
    return 2;
  }
  for (size_t i = seed % parts; i < Suites().size(); i += parts) {
    engine.seed();  // A suite gets the same inputs whichever others run.
    Suites()[i]();
  }
  std::printf("%d passed, %d failed\n", passed, failed);
  return failed != 0 || passed == 0;
}
