// Heap transforms on any path.
#include "heap/pivot_rows.h"
#include "heap/transform.h"
#include "large/complement.h"
#include "large/shortcut.h"

JAXHEAP_KERNEL(PathQrProblem, paths::Decompose)
JAXHEAP_KERNEL(GaugeProblem, paths::MoveGauge)
JAXHEAP_KERNEL(TransformProblem, paths::RunTransform)
JAXHEAP_KERNEL(AnglesProblem, paths::FindAngles)
JAXHEAP_KERNEL(ComplementProblem, paths::KeepOrthogonal)
