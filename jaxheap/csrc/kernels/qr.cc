// The decomposition.
#include "large/tall.h"

JAXHEAP_KERNEL(QrProblem, Qr)
