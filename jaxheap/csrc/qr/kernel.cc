// The decomposition.

#include "qr/tsqr.h"

JAXHEAP_KERNEL(QrProblem, Qr)
