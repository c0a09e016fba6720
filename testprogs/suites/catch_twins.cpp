/* Tests that one name selects together. It builds with either version of Catch2. */
#if __has_include(<catch2/catch_test_macros.hpp>)
#include <catch2/catch_test_macros.hpp>
TEST_CASE("Twin") { CHECK(false); }
TEST_CASE("twin") { CHECK(true); }
TEST_CASE("skips") { SKIP(); }
#else
#define CATCH_CONFIG_MAIN
#include <catch2/catch.hpp>
#endif

TEST_CASE("one <&>", "[odd]") { CHECK(true); }
TEST_CASE("two") { CHECK(true); }
TEST_CASE("three", "[odd]") { CHECK(1 == 2); }
TEST_CASE("star*") { CHECK(true); }
TEST_CASE("stars") { CHECK(false); }
TEST_CASE("hidden", "[.]") { CHECK(false); }
