//! Writes threaded C programs that always end, and whose output depends on every choice of the schedule.

use crate::support::Seeded;

const PRELUDE: &str = include_str!("prelude.h");

/// None of these can wait for ever, whatever the other threads do. `#` is a small number.
const ALONE: [&str; 30] = [
    "for (int i = 0; i < 40 * #; i++) mix(i);",
    "pthread_mutex_lock(&lock); mix(#); pthread_mutex_unlock(&lock);",
    "if (pthread_mutex_trylock(&lock) == 0) mix(#), pthread_mutex_unlock(&lock);",
    "{ struct timespec at = in_ms(CLOCK_REALTIME, 1); if (!pthread_mutex_timedlock(&lock, &at)) mix(#), pthread_mutex_unlock(&lock); }",
    "pthread_mutex_lock(&inherit); mix(#); sched_yield(); pthread_mutex_unlock(&inherit);",
    "pthread_rwlock_rdlock(&shared); mix(#); pthread_rwlock_unlock(&shared);",
    "pthread_rwlock_wrlock(&shared); mix(#); pthread_rwlock_unlock(&shared);",
    "pthread_spin_lock(&spin); mix(#); pthread_spin_unlock(&spin);",
    "{ struct timespec at = in_ms(CLOCK_REALTIME, 1); pthread_mutex_lock(&lock); mix(pthread_cond_timedwait(&changed, &lock, &at)); pthread_mutex_unlock(&lock); }",
    "pthread_cond_signal(&changed);",
    "pthread_once(&once, first);",
    "mix(__atomic_fetch_add(&tickets, #, __ATOMIC_SEQ_CST));",
    "sched_yield();",
    "usleep(20 * #);",
    "mix(now_us());",
    "mix(__builtin_ia32_rdtsc());",
    "{ long word = 0; mix(getrandom(&word, sizeof word, 0)); mix(word); }",
    "mix(gettid() + getpid() + sysconf(_SC_NPROCESSORS_ONLN));",
    "{ void *block = malloc(30000 * #); mix((long)block); free(block); }",
    "printf(\"%ld has %lx\\n\", id, state);",
    "dprintf(1, \"%ld writes %lx\\n\", id, state);",
    "pthread_kill(main_thread, SIGUSR1);",
    "join(spawn(helper, #));",
    "talk_to_child(#);",
    "{ pid_t child = fork(); if (!child) { for (int i = 0; i < 40 * #; i++) *common = *common * 31 + id; _exit(0); } mix(*common); mix(reap(child)); mix(*common); }",
    "{ pid_t child = fork(); if (!child) for (;;) *common += #; usleep(20 * #); kill(child, SIGKILL); mix(reap(child)); mix(*common); }",
    "mix(system(\"echo $$; exit #\"));",
    "use_file(# % 2);",
    "mix(mkdir(\"contested\", 0700)); mix(#); mix(rmdir(\"contested\"));",
    "{ struct pollfd wanted = {.fd = pipe_ends[0], .events = POLLIN}; mix(poll(&wanted, 1, 1)); }",
];

/// Every thread does these at the same point of its list. Each gives before it takes.
const TOGETHER: [&str; 6] = [
    "mix(pthread_barrier_wait(&barrier));",
    "sem_post(&tokens); mix(#); mix(sem_wait(&tokens));",
    "pass_through(pipe_ends[1], pipe_ends[0], id + #);",
    "pass_through(socket_ends[1], socket_ends[0], id + #);",
    "pass_through(event, event, 1);",
    "meet();",
];

pub fn program(dice: &mut Seeded) -> String {
    let threads = 2 + dice.below(5);
    let mut cases = vec![String::new(); threads as usize];
    for _ in 0..=dice.below(4) {
        let together = dice.pick(&TOGETHER);
        for case in &mut cases {
            let alone: Vec<&str> = (0..dice.below(5)).map(|_| dice.pick(&ALONE)).collect();
            for statement in alone.into_iter().chain([together]) {
                *case += &(statement.replace('#', &(1 + dice.below(9)).to_string()) + "\n");
            }
        }
    }
    let cases =
        cases.iter().enumerate().map(|(id, body)| format!("if (id == {id}) {{\n{body}}}\n"));
    let body = String::from_iter(cases);
    format!("#define THREADS {threads}\n{PRELUDE}\nstatic void work(long id) {{\n{body}}}\n")
}
