// qr on the weak path. Its routes are in tsqr.h and direct.h.

#include "qr/tsqr.h"

JAXHEAP_KERNEL(QrProblem, Qr)
