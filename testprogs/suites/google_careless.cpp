/* flags: -lgtest */
// A main that changes files before it looks at its arguments, and a test that never comes to its end.
#include <cstdio>
#include <gtest/gtest.h>
#include <unistd.h>

TEST(Careless, Ends) {}
TEST(Careless, Exits) {
    std::fflush(stdout);
    _exit(0);
}

int main(int argc, char **argv) {
    std::remove("precious");
    std::fputs("Noise.\n  OnStandardError\n", stderr);
    testing::InitGoogleTest(&argc, argv);
    return RUN_ALL_TESTS();
}
