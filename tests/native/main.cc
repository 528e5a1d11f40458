#include "check.h"

int main() {
  using namespace jaxheap::check;
  for (const auto suite : Suites()) suite();
  std::printf("%d passed, %d failed\n", passed, failed);
  return failed != 0 || passed == 0;
}
