/* flags: -lgtest_main -lgtest */
#include "shared.h"
#include <gtest/gtest.h>

TEST(Tickets, Two) { EXPECT_EQ(draw_in_threads(2), 2); }
TEST(Tickets, Three) { EXPECT_EQ(draw_in_threads(3), 3); }
TEST(Tickets, Locked) { EXPECT_EQ(count_under_a_lock(), 2); }
TEST(Sleep, Trusted) { EXPECT_TRUE(is_done_after_a_sleep()); }
TEST(Plain, LeavesAFile) { EXPECT_TRUE(leave_a_file()); }
TEST(Plain, Broken) { FAIL() << "<b>&\x1b[2J"; }
TEST(Plain, Skips) { GTEST_SKIP(); }
TEST(Plain, DISABLED_Off) { FAIL(); }
TEST(PlainDeathTest, Dies) { EXPECT_DEATH(abort(), ""); }

class Values : public testing::TestWithParam<int> {};
TEST_P(Values, ArePositive) { EXPECT_GT(GetParam(), 0); }
INSTANTIATE_TEST_SUITE_P(Some, Values, testing::Values(1, 2));
