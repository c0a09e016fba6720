/* Tests that one name selects together. */
#define DOCTEST_CONFIG_IMPLEMENT_WITH_MAIN
#include <doctest/doctest.h>

TEST_SUITE("Math") {
    TEST_CASE("adds") {
        SUBCASE("Carry") { CHECK(false); }
        SUBCASE("plain") { CHECK(true); }
    }
    TEST_CASE("Adds") { CHECK(true); }
}
TEST_CASE("a, b") { CHECK(true); }
TEST_CASE("a; b") { CHECK(false); }
