/* Like three_switches, but the changer must also be overtaken at the start. preemptions: 4 */
#include "../test.h"

#define PHASES 2
#define AT_START
#include "phases.h"
