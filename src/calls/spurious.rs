//! Waits that end for no reason, as those on a condition variable or on a bare futex may.

use super::context::CallContext;
use crate::arch::Registers;
use crate::error::Result;
use crate::model::Owners;
use crate::schedule::{Answer, Feature, Freedom, Need};
use crate::tracee::Breakpoint;

/// Whether the program makes the futex call itself, as Rust's locks do.
fn is_direct(cx: &CallContext, registers: &Registers) -> bool {
    cx.space().function_at(registers.pc()).is_some_and(|symbol| symbol.name() == "syscall")
}

/// For a futex call that is about to block: whether the run has it return at once.
pub(super) fn ends_at_once(cx: &mut CallContext, registers: &Registers) -> bool {
    let is_recorded = cx.answer(|answer| (*answer == Answer::Spurious).then_some(())).is_some();
    let is_wait = |name: &String| {
        (name.contains("pthread_cond_") || name.starts_with("cnd_")) && name.ends_with("wait")
    };
    // A condition wait also blocks on its mutex, with a plainer operation.
    let waits_for_signal = |cx: &CallContext| {
        registers.arguments()[1] as i32 & libc::FUTEX_CMD_MASK == libc::FUTEX_WAIT_BITSET
            && cx
                .machine
                .callees(cx.thread, registers)
                .iter()
                .any(|name| is_wait(name) || name.contains("condition_variable::wait"))
    };
    let is_chosen = cx.machine.state.choices.awaited(Freedom::Wakeups) == Some(cx.thread)
        && (is_direct(cx, registers) || waits_for_signal(cx))
        && cx.machine.state.choices.takes_occasion(Freedom::Wakeups);
    if is_chosen {
        let text = "a wait to end without a signal, as its specification allows,".to_owned();
        cx.machine.state.choices.unplaced = Some(Need { kind: Freedom::Wakeups, text });
    }
    if is_recorded || is_chosen {
        cx.log(Answer::Spurious);
    }
    is_recorded || is_chosen
}

/// Ends a condition wait that nothing has signalled. glibc goes back to sleep after any wake but a
/// time-out, so it gets a time-out, and its own result is corrected when it returns.
pub(super) fn wake_spuriously(cx: &mut CallContext, registers: &Registers) -> Result<i64> {
    // Such a caller accepts no time-out that it did not ask for.
    if is_direct(cx, registers) && cx.has(Feature::DirectSpuriousWakes) {
        return Ok(0);
    }
    let thread = cx.thread;
    let is_wait = |name: String| ["pthread_cond_wait", "cnd_wait"].contains(&name.as_str());
    let frames = cx.machine.backtrace(thread)?;
    let Some(caller) = frames
        .iter()
        .find(|frame| frame.called && cx.space().callee_name(frame.pc).is_some_and(is_wait))
        .or_else(|| {
            // The function that called it has jumped to it, as libstdc++ does.
            let module_of = |pc: u64| cx.space().locate(pc).map(|(module, _)| module.index);
            frames.iter().find(|frame| module_of(frame.pc) != module_of(registers.pc()))
        })
    else {
        return Ok(0);
    };
    cx.machine.world.thread_mut(thread).spurious_return = Some((caller.pc, caller.sp));
    cx.machine.plant(Breakpoint::at(caller.pc), Owners::RETURN)?;
    Ok(-i64::from(libc::ETIMEDOUT))
}
