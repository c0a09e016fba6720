#define BOOST_TEST_MODULE tickets
#include "shared.h"
#include <boost/test/included/unit_test.hpp>

static int opened;

BOOST_AUTO_TEST_SUITE(tickets)
BOOST_AUTO_TEST_CASE(two) { BOOST_TEST(draw_in_threads(2) == 2); }
BOOST_AUTO_TEST_CASE(off, *boost::unit_test::disabled()) {}
BOOST_AUTO_TEST_SUITE_END()
BOOST_AUTO_TEST_CASE(is_shut) { BOOST_TEST(opened == 0); }
BOOST_AUTO_TEST_CASE(opens) { opened = 1; }
