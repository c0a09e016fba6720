use super::ids::Ids;
use super::memory::Memory;
use super::process::Process;
use super::signals::{FIRST_REAL_TIME, Held, bit};
use super::thread::{Awaited, Restart, State, Thread, Wait};
use super::time::{Time, TimeMode};
use super::timers::TimerKey;
use super::watches::{Owners, Watches};
use super::{ANY_WAITER, Base, FutexKey, SECOND, World};
use crate::core::choice::Draw;
use crate::policy::SeededRng;
use crate::schedule::ProcessId;
use crate::schedule::{SignalInfo, ThreadId};

const WORD: u64 = 0x1000;
const OTHER_WORD: u64 = 0x2000;

/// In virtual time, with this many threads besides main.
fn world(threads: usize) -> World {
    let process = Process::new(100, 99, ThreadId::MAIN);
    let mut world =
        World::new(process, Memory::default(), Ids::default(), Time::new(TimeMode::Virtual));
    for _ in 0..threads {
        world.add_thread(Thread::default());
    }
    world
}

fn block(world: &mut World, thread: u32, what: Awaited, length: Option<u64>) {
    let thread = ThreadId(thread);
    world.begin_slice(thread);
    world.enqueue(thread, &what);
    let deadline = length.map(|length| world.time.after(length));
    world.thread_mut(thread).state =
        State::Waiting(Box::new(Wait::new(what, deadline, Restart::Never)));
    world.end_slice();
}

fn futex(address: u64, bitset: u32) -> Awaited {
    Awaited::Futex { key: key(address), address, bitset, shared: None }
}

fn key(address: u64) -> FutexKey {
    FutexKey::Private(0, address)
}

fn wake(world: &mut World, address: u64, count: i32, mask: u32) -> i64 {
    world.wake(key(address), count, mask)
}

fn runnable(world: &World) -> Vec<u32> {
    world.runnable().map(|thread| thread.0).collect()
}

fn waiters(world: &World, address: u64) -> Vec<u32> {
    world.waiters(key(address)).map(|thread| thread.0).collect()
}

#[test]
fn waiters_are_woken_in_order_of_arrival() {
    let mut world = world(4);
    for thread in [4, 2, 5] {
        block(&mut world, thread, futex(WORD, ANY_WAITER), None);
    }
    block(&mut world, 3, futex(OTHER_WORD, ANY_WAITER), None);
    assert_eq!(runnable(&world), [1]);

    world.begin_slice(ThreadId::MAIN);
    assert_eq!(wake(&mut world, WORD, 1, ANY_WAITER), 1);
    assert_eq!((runnable(&world), waiters(&world, WORD)), (vec![1, 4], vec![2, 5]));
    let wait = world.thread(ThreadId(4)).wait().unwrap();
    assert_eq!((wait.result, wait.woken_by), (Some(0), Some(ThreadId::MAIN)));

    assert_eq!(wake(&mut world, WORD, i32::MAX, ANY_WAITER), 2);
    assert_eq!(wake(&mut world, WORD, i32::MAX, ANY_WAITER), 0);
    assert_eq!(runnable(&world), [1, 2, 4, 5]);
}

#[test]
fn a_wake_passes_over_waiters_with_other_bits() {
    let mut world = world(3);
    for (thread, bits) in [(2, 0b01), (3, 0b10), (4, 0b11)] {
        block(&mut world, thread, futex(WORD, bits), None);
    }
    assert_eq!(wake(&mut world, WORD, 1, 0b10), 1);
    assert_eq!((runnable(&world), waiters(&world, WORD)), (vec![1, 3], vec![2, 4]));
}

#[test]
fn requeued_waiters_go_behind_those_that_are_there() {
    let mut world = world(4);
    for (thread, address) in [(2, WORD), (3, WORD), (4, WORD), (5, OTHER_WORD)] {
        block(&mut world, thread, futex(address, ANY_WAITER), None);
    }
    let [from, to] = [WORD, OTHER_WORD].map(key);
    assert_eq!(world.requeue(from, (to, OTHER_WORD), 2, false), 2);
    assert_eq!((waiters(&world, WORD), waiters(&world, OTHER_WORD)), (vec![4], vec![5, 2, 3]));

    assert_eq!(world.requeue(from, (to, OTHER_WORD), 2, true), 1);
    assert_eq!(wake(&mut world, OTHER_WORD, i32::MAX, ANY_WAITER), 3);
    assert_eq!(waiters(&world, OTHER_WORD), [4], "only an unlock ends a wait for a lock");
}

#[test]
fn a_wake_beats_a_time_out_until_the_waiter_has_run() {
    let mut world = world(2);
    for thread in [2, 3] {
        block(&mut world, thread, futex(WORD, ANY_WAITER), Some(SECOND));
    }
    world.time.spend(SECOND);
    assert_eq!(runnable(&world), [1, 2, 3]);
    world.dequeue(ThreadId(2));
    assert_eq!(wake(&mut world, WORD, i32::MAX, ANY_WAITER), 1);
    let results = [2, 3].map(|thread| world.thread(ThreadId(thread)).wait().unwrap().result);
    assert_eq!(results, [None, Some(0)]);
}

#[test]
fn waits_end_in_the_order_of_their_deadlines() {
    for seed in 0..100 {
        let (mut world, mut rng, mut deadlines) = (world(7), SeededRng::new(seed, 0), Vec::new());
        for thread in 1..=8 {
            // A wait that begins later can be the shorter, and still end later.
            world.time.spend(rng.below(SECOND));
            let length = 10 * SECOND + rng.below(4 * SECOND);
            let what = if rng.one_in(2) { Awaited::Sleep } else { futex(WORD, ANY_WAITER) };
            block(&mut world, thread, what, Some(length));
            deadlines.push((world.now() + length, thread));
        }
        deadlines.sort_unstable();
        for (at, thread) in deadlines {
            assert_eq!(runnable(&world), [0; 0]);
            assert_eq!(world.first_sleeper().unwrap().0, ThreadId(thread));
            world.skip_to(world.next_deadline().unwrap());
            assert_eq!((world.now(), runnable(&world)), (at, vec![thread]));
            world.end_thread(ThreadId(thread));
        }
        assert_eq!(world.next_deadline(), None);
    }
}

#[test]
fn an_absolute_deadline_counts_from_what_the_clock_was_seen_to_read() {
    let (mut world, seen) = (world(0), 5_000 * i128::from(SECOND));
    world.time.spend(7);
    world.note_reading(ThreadId::MAIN, Base::Wall, seen);
    world.time.spend(100);
    let at = |reading: i128| world.deadline_at(ThreadId::MAIN, Base::Wall, reading).at;
    assert_eq!([at(seen + 1000), at(seen - 1000)], [1007, 107]);
    assert!(at(i128::MAX) < u64::MAX, "a wait for ever must not overflow");
}

#[test]
fn a_timer_takes_its_place_among_the_deadlines() {
    let (mut world, key) = (world(0), TimerKey::Interval(libc::ITIMER_REAL));
    block(&mut world, 1, Awaited::Sleep, Some(5 * SECOND));
    let (timers, time) = world.timers_mut(ProcessId::FIRST);
    (timers.get(key).next, timers.get(key).interval) = (Some(time.after(2 * SECOND)), 2 * SECOND);
    assert!(
        timers.will_raise(time, bit(libc::SIGALRM)) && !timers.will_raise(time, bit(libc::SIGINT))
    );
    for at in [2 * SECOND, 4 * SECOND] {
        assert!(world.first_sleeper().is_none());
        world.skip_to(world.next_deadline().unwrap());
        let (timers, time) = world.timers_mut(ProcessId::FIRST);
        assert_eq!((time.now(), timers.due(time).len()), (at, 1));
        timers.get(key).expire(time);
    }
    assert_eq!(world.first_sleeper().unwrap().0, ThreadId::MAIN);
}

#[test]
fn only_real_time_signals_queue_up_and_a_thread_takes_its_own_with_it() {
    let (mut world, worker) = (world(1), ThreadId(2));
    let held = |number, for_process| Held {
        info: SignalInfo { number, code: 0, fields: [0; 2] },
        thread: worker,
        for_process,
    };
    let signals = &mut world.process_of_mut(worker).signals;
    for _ in 0..2 {
        signals.hold(held(libc::SIGUSR1, false));
        signals.hold(held(FIRST_REAL_TIME + 5, true));
    }
    assert_eq!(signals.held.len(), 3);
    assert_eq!(signals.held_for(ThreadId::MAIN), bit(FIRST_REAL_TIME + 5));
    world.end_thread(worker);
    assert_eq!(world.process_of(worker).signals.held.len(), 2);
}

#[test]
fn ids_are_translated_both_ways_with_their_groups() {
    let mut ids = Ids::default();
    ids.disguise(4711, 100);
    assert_eq!([100, -100, 0, -1, 7].map(|seen| ids.real(seen)), [4711, -4711, 0, -1, 7]);
    assert_eq!((ids.seen(4711), ids.unused()), (100, 101));
}

#[test]
fn a_watch_counts_arrivals_only_in_an_epoch_that_it_has_seen_all_of() {
    let mut watches = Watches::default();
    watches.begin_epoch(None);
    let breakpoint = crate::tracee::Breakpoint::at(WORD);
    assert!(watches.add(breakpoint, Owners::POLICY) && !watches.add(breakpoint, Owners::OBSERVER));
    assert_eq!(watches.arrive(WORD), None);
    watches.begin_epoch(None);
    assert_eq!([watches.arrive(WORD), watches.arrive(WORD)], [Some(1), Some(2)]);
    assert!(!watches.remove(WORD, Owners::POLICY) && watches.remove(WORD, Owners::OBSERVER));
}
