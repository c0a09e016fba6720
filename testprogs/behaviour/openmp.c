/* An OpenMP loop with a dynamic schedule, a critical section and tasks. flags: -fopenmp */
#include "../test.h"
#include <omp.h>

int main(void) {
    long sum = 0;
#pragma omp parallel num_threads(4)
    {
#pragma omp for schedule(dynamic) reduction(+ : sum)
        for (int i = 0; i < 12; i++) {
            sum += i;
#pragma omp critical
            printf("%d:%d ", omp_get_thread_num(), i);
        }
#pragma omp single
        for (int i = 0; i < 3; i++) {
#pragma omp task
            printf("task on %d\n", omp_get_thread_num());
        }
    }
    CHECK(sum == 66);
}
