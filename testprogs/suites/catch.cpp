#define CATCH_CONFIG_MAIN
#include "shared.h"
#include <catch2/catch.hpp>

#include "odd_names.h"

TEST_CASE("off", "[.]") { FAIL(); }
TEST_CASE("expected to fail", "[!shouldfail]") { FAIL(); }
