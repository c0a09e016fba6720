/* An update in two stages under separate locks. preemptions: 1 */
#include "../test.h"

#define WRITERS 1
#include "two_stage.h"
