#define DOCTEST_CONFIG_IMPLEMENT_WITH_MAIN
#include "shared.h"
#include <doctest/doctest.h>

#include "odd_names.h"

TEST_CASE("off" * doctest::skip()) { FAIL("it is skipped"); }
TEST_CASE("expected to fail" * doctest::should_fail()) { FAIL("as expected"); }
