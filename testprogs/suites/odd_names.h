/* Each of these passes only if it runs alone. They share nothing that has them searched together. */
#include <sys/stat.h>

TEST_CASE("a, \"quoted\" name with \\ and $HOME") { CHECK(umask(0123) != 0123); }
TEST_CASE("star*") { CHECK(umask(0123) != 0123); }
TEST_CASE("stars") { CHECK(umask(0123) != 0123); }
TEST_CASE("--dashes") { CHECK(umask(0123) != 0123); }
TEST_CASE("../two tickets") { CHECK(draw_in_threads(2) == 2); }
