/* Each of these passes only if it runs alone. */
static int tests_run;

TEST_CASE("a, \"quoted\" name with \\ and $HOME") { CHECK(++tests_run == 1); }
TEST_CASE("star*") { CHECK(++tests_run == 1); }
TEST_CASE("stars") { CHECK(++tests_run == 1); }
TEST_CASE("--dashes") { CHECK(++tests_run == 1); }
TEST_CASE("../two tickets") { CHECK(draw_in_threads(2) == 2); }
