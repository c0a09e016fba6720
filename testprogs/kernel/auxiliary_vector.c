/* It follows the environment. */
#include "../test.h"
#include <elf.h>
#include <sys/auxv.h>

int main(void) {
    char **end = environ;
    while (*end++)
        continue;
    Elf64_auxv_t *entry = (Elf64_auxv_t *)end;
    while (entry->a_type != AT_PAGESZ)
        CHECK(entry++->a_type != AT_NULL);
    CHECK(entry->a_un.a_val == getauxval(AT_PAGESZ));
}
