/* Two threads share a connection that is opened without a lock. */
#include "../test.h"
#include <sqlite3.h>

static sqlite3 *connection;

THREAD(note) {
    for (int row = 0; row < 2; row++)
        CHECK(sqlite3_exec(connection, "insert into notes default values", NULL, NULL, NULL) == SQLITE_OK);
}

int main(void) {
    CHECK(sqlite3_open_v2(":memory:", &connection, SQLITE_OPEN_READWRITE | SQLITE_OPEN_NOMUTEX, NULL) == SQLITE_OK);
    CHECK(sqlite3_exec(connection, "create table notes (text)", NULL, NULL, NULL) == SQLITE_OK);
    run_threads(note, 2);
}
