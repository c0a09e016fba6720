/* Writers set a name and then its length. The reader expects both or neither. */
#include "../test.h"

static pthread_mutex_t name_lock = PTHREAD_MUTEX_INITIALIZER, length_lock = PTHREAD_MUTEX_INITIALIZER;
static const char *name;
static size_t length;

THREAD(rename_entry) {
    pthread_mutex_lock(&name_lock);
    name = "entry"; /* racing */
    BUG(pthread_mutex_unlock(&name_lock));
    pthread_mutex_lock(&length_lock);
    length = 5; /* racing */
    pthread_mutex_unlock(&length_lock);
    FIX(pthread_mutex_unlock(&name_lock));
}

THREAD(read_entry) {
    pthread_mutex_lock(&name_lock);
    const char *its_name = name; /* racing */
    pthread_mutex_unlock(&name_lock);
    pthread_mutex_lock(&length_lock);
    size_t its_length = length; /* racing */
    pthread_mutex_unlock(&length_lock);
    CHECK(!its_name || its_length == strlen(its_name));
}

int main(void) {
    pthread_t threads[WRITERS + 1];
    for (int i = 0; i <= WRITERS; i++)
        threads[i] = spawn(i < WRITERS ? rename_entry : read_entry, i);
    for (int i = 0; i <= WRITERS; i++)
        join(threads[i]);
}
