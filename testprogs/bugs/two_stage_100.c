/* One reader among 99 writers that update in two stages. preemptions: 1 */
#include "../test.h"

#define WRITERS 99
#include "two_stage.h"
