//! Each strategy's promise, on made-up programs in which no thread ever blocks.

use std::collections::BTreeMap;

use super::{ALL, Course, Draw, Planner, Random, Settings, Strategy, Trace, named};
use crate::core::liveness::Spent;

use crate::core::strategies::pct::{Change, Pct};
use crate::core::{Kind, Op, Pace, Scheduler};

const SHARED: u64 = 0x1000;
const RUNS: u64 = 6000;

/// A letter for each operation of each thread: `w` and `r` use the shared word, and `.` a private one.
fn program(threads: &[&str]) -> Vec<Vec<Op>> {
    let op = |thread: usize, (index, letter): (usize, char)| Op {
        kind: if letter == 'r' { Kind::Read } else { Kind::Write },
        place: (100 * thread + index + 1) as u64,
        object: if letter == '.' { SHARED + 8 * (thread as u64 + 1) } else { SHARED },
        size: 8,
    };
    let of_thread = |(thread, text): (usize, &&str)| {
        text.char_indices().map(|letter| op(thread, letter)).collect()
    };
    threads.iter().enumerate().map(of_thread).collect()
}

/// Asks the strategy as the search's policy does.
fn run(program: &[Vec<Op>], course: Course, number: u64) -> Trace {
    let choices = (Random::new(2, number), &*course.strategy, &course.given[..]);
    let pace = Pace::Fixed { patience: 1, quantum: 1 };
    let mut scheduler = Scheduler::made_up(program.len(), choices, pace, Spent::default());
    let (mut done, mut trace, mut last) = (vec![0_usize; program.len()], Trace::default(), None);
    loop {
        scheduler
            .stand_before(program.iter().zip(&done).map(|(ops, &done)| ops.get(done).copied()));
        let threads = scheduler.able.to_vec();
        if threads.len() > 1 {
            trace.options.push((last.filter(|last| threads.contains(last)), threads));
        }
        let Some(thread) = scheduler.take_turn(last) else {
            return Trace { choices: scheduler.log().to_vec(), ..trace };
        };
        let op = program[thread.index()][done[thread.index()]];

        trace.ops.push((thread, op));
        (done[thread.index()], last) = (done[thread.index()] + 1, Some(thread));
    }
}

fn planner(name: &str, bound: u32, shard: (u64, u64)) -> Box<dyn Planner> {
    named(name).unwrap().1(Settings { bound, shard })
}

/// The order of the shared operations, as the numbers of their threads.
fn order_of(trace: &Trace) -> String {
    let shared = trace.ops.iter().filter(|(_, op)| op.object == SHARED);
    shared.map(|(thread, _)| thread.to_string()).collect()
}

/// How often each order comes.
fn orders(mut planner: Box<dyn Planner>, threads: &[&str], runs: u64) -> BTreeMap<String, u64> {
    let (program, mut counts) = (program(threads), BTreeMap::new());
    planner.learn(0, &run(&program, Strategy::InOrder.into(), 0));
    for number in 1..=runs {
        let Some(course) = planner.plan(number, Random::new(1, number)) else { break };
        let trace = run(&program, course, number);
        *counts.entry(order_of(&trace)).or_insert(0) += 1;
        planner.learn(number, &trace);
    }
    counts
}

fn share(name: &str, threads: &[&str], order: &str) -> f64 {
    orders(planner(name, 0, (0, 1)), threads, RUNS)
        .get(order)
        .map_or(0.0, |&count| count as f64 / RUNS as f64)
}

#[test]
fn pct_meets_its_bound_where_a_walk_does_not() {
    let pct = |threads: &[&str], changes: usize, order: &str| {
        let (program, steps) = (program(threads), threads.concat().len() as u64);
        let finds = |&number: &u64| {
            let mut rng = Random::new(1, number);
            let mut pct = Pct::default();
            pct.0[..changes].fill_with(|| Some(Change::AtStep(rng.below(steps) as usize)));
            order_of(&run(&program, Strategy::Pct(pct).into(), number)) == order
        };
        (0..RUNS).filter(finds).count() as f64 / RUNS as f64
    };
    // One constraint, with 3 threads: the last of 101 operations comes before another thread's first.
    let late = format!("{}w", ".".repeat(100));
    assert!(pct(&[&late, "w", "."], 0, "12") >= 1.0 / 3.0);
    assert!(share("random", &[&late, "w", "."], "12") < 1.0 / 3.0);

    // Two, with 3 threads and 40 steps: a write falls between neighbouring reads, wherever those are.
    for before in [0, 7, 18] {
        let reader = format!("{}rr{}", ".".repeat(before), ".".repeat(18 - before));
        let (threads, bound) = ([reader.as_str(), "..........w", "........."], 1.0 / (3.0 * 40.0));
        assert!(pct(&threads, 1, "121") >= bound, "after {before} steps");
        // The planner makes three runs in sixteen like that.
        assert!(share("pct", &threads, "121") >= bound * 3.0 / 16.0, "after {before} steps");
    }
}

#[test]
fn surw_samples_the_orders_of_one_object_evenly() {
    // 5! / (3! 1! 1!) orders, however many private operations lie between.
    let threads = ["w....w.w", "..........w", "w"];
    let deviation = |name: &str| {
        let counts = orders(planner(name, 0, (0, 1)), &threads, RUNS);
        let expected = RUNS as f64 / 20.0;
        let unseen = (20 - counts.len()) as f64 * expected;
        counts.values().map(|&count| (count as f64 - expected).powi(2) / expected).sum::<f64>()
            + unseen
    };
    // Chi-squared with 19 degrees of freedom is above 43.8 once in a thousand.
    assert!(deviation("surw") < 43.8, "{}", deviation("surw"));
    assert!(deviation("random") > 1000.0);
}

#[test]
fn pos_is_not_diluted_by_operations_that_conflict_with_nothing() {
    // The lone write keeps its priority, and that is the lowest of 22 once in 22 times.
    let found = share("pos", &["....................w", "w"], "12");
    assert!((found - 1.0 / 22.0).abs() < 0.01, "{found}");
}

#[test]
fn reads_from_lets_a_read_see_a_write_that_is_soon_overwritten() {
    let threads = ["..........ww", "r"];
    assert!(
        share("reads-from", &threads, "121") > 10.0 * share("random", &threads, "121").max(0.005)
    );
}

#[test]
fn exhaustive_runs_every_schedule_within_its_bound() {
    let threads = ["www", "www"];
    // Of the 20 orders, those with at most `bound` preemptions have at most `bound + 2` stretches.
    for (bound, expected) in [2, 6, 14, 18, 20, 20].into_iter().enumerate() {
        let found = orders(planner("exhaustive", bound as u32, (0, 1)), &threads, RUNS);
        assert_eq!(found.len(), expected, "bound {bound}");
        assert!(found.values().sum::<u64>() < 100, "it must come to an end");
    }
    let mut together = orders(planner("exhaustive", 4, (0, 2)), &threads, RUNS);
    together.extend(orders(planner("exhaustive", 4, (1, 2)), &threads, RUNS));
    assert_eq!(together.len(), 20);
}

#[test]
fn every_strategy_reaches_every_order_of_a_small_program_and_repeats_itself() {
    for (name, _) in ALL {
        let [first, second] =
            [(); 2].map(|()| orders(planner(name, 4, (0, 1)), &["w.r", "r.w"], 1000));
        assert_eq!((first.len(), &first), (6, &second), "{name}");
    }
}
