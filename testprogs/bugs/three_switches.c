/* An observer fails only if it sees two phases of a transition in a row. preemptions: 3 */
#include "../test.h"

#define PHASES 2
#include "phases.h"
