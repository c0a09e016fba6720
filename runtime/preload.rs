//! The library that is preloaded into dynamically linked programs.
//!
//! Each interposer ticks the clock and jumps to the real function. It leaves no frame on the stack
//! and makes no decision. The first few do not tick.
#![no_std]

#[macro_use]
mod tick;

#[allow(dead_code)]
mod abi;

use core::arch::naked_asm;
use core::ffi::{CStr, c_char, c_void};
use core::ptr;
use core::sync::atomic::{AtomicPtr, Ordering};

#[link(name = "c")]
#[link(name = "dl")]
unsafe extern "C" {
    fn dlsym(handle: *mut c_void, name: *const c_char) -> *mut c_void;
    fn dlvsym(handle: *mut c_void, name: *const c_char, version: *const c_char) -> *mut c_void;
    fn dlerror() -> *mut c_char;
}

const RTLD_NEXT: *mut c_void = ptr::without_provenance_mut(usize::MAX);

/// The definition that the program would have used without this library.
fn next(name: &[u8]) -> *mut c_void {
    const CURRENT_CONDITIONS: &CStr = c"GLIBC_2.3.2";
    // SAFETY: every caller passes a literal that ends in NUL.
    unsafe {
        let found = dlsym(RTLD_NEXT, name.as_ptr().cast());
        if found.is_null() {
            dlerror();
        }
        // Before glibc 2.36, `dlsym` answers with the oldest version of a condition variable.
        if let [b'p', _, _, _, _, _, _, _, b'c', b'o', b'n', b'd', b'_', kind, ..] = name
            && *kind != b'c'
            && found == dlvsym(RTLD_NEXT, name.as_ptr().cast(), c"GLIBC_2.2.5".as_ptr())
        {
            return dlvsym(RTLD_NEXT, name.as_ptr().cast(), CURRENT_CONDITIONS.as_ptr());
        }
        found
    }
}

macro_rules! interpose {
    ($($first:expr => [$($name:ident)+])+) => {
        $($(mod $name {
            use super::*;

            pub static REAL: AtomicPtr<c_void> = AtomicPtr::new(early as *mut c_void);

            #[unsafe(naked)]
            #[unsafe(no_mangle)]
            extern "C" fn $name() {
                naked_asm!(
                    $first,
                    "jmp qword ptr [rip + {real}] /* {table} {mask} */",
                    real = sym REAL,
                    table = const abi::UNAWAITED,
                    mask = const abi::FUTEX_CLASSES - 1,
                )
            }

            /// Serves a call from a constructor that runs before ours.
            #[unsafe(naked)]
            extern "C" fn early() {
                naked_asm!(
                    "push rdi", "push rsi", "push rdx", "push rcx", "push r8", "push r9", "push rax",
                    "call {resolve}",
                    "pop rax", "pop r9", "pop r8", "pop rcx", "pop rdx", "pop rsi", "pop rdi",
                    "jmp qword ptr [rip + {real}]",
                    resolve = sym resolve,
                    real = sym REAL,
                )
            }
        })+)+

        /// Looks everything up at start-up: `dlsym` takes the loader's lock, which a thread may
        /// hold later while it waits for another.
        extern "C" fn resolve() {
            $($($name::REAL.store(
                next(concat!(stringify!($name), "\0").as_bytes()),
                Ordering::Relaxed,
            );)+)+
        }
    };
}

/// Answers a private `FUTEX_WAKE` that nobody waits for.
macro_rules! skip_needless_wake {
    () => {
        "cmp rdi, 202
        jne 2f
        cmp edx, 129
        jne 2f
        test sil, 3
        jnz 2f
        mov r11d, esi
        shr r11d, 2
        and r11d, {mask}
        cmp byte ptr [r11 + {table}], 0
        je 2f
        xor eax, eax
        ret
        2:"
    };
}

interpose! {
    skip_needless_wake!() => [syscall]
    // A program that asks for the oldest condition variables must get the current ones throughout.
    "" => [pthread_cond_init pthread_cond_destroy]
    tick!() => [
    pthread_create pthread_join pthread_tryjoin_np pthread_timedjoin_np pthread_clockjoin_np
    pthread_mutex_lock pthread_mutex_trylock pthread_mutex_timedlock pthread_mutex_clocklock
    pthread_mutex_unlock
    pthread_cond_wait pthread_cond_timedwait pthread_cond_clockwait
    pthread_cond_signal pthread_cond_broadcast
    pthread_rwlock_rdlock pthread_rwlock_tryrdlock pthread_rwlock_timedrdlock
    pthread_rwlock_clockrdlock pthread_rwlock_wrlock pthread_rwlock_trywrlock
    pthread_rwlock_timedwrlock pthread_rwlock_clockwrlock pthread_rwlock_unlock
    pthread_spin_lock pthread_spin_trylock pthread_spin_unlock
    pthread_barrier_wait
    sem_wait sem_trywait sem_timedwait sem_clockwait sem_post
    thrd_create thrd_join mtx_lock mtx_trylock mtx_timedlock mtx_unlock
    cnd_wait cnd_timedwait cnd_signal cnd_broadcast
    ]
}

#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: extern "C" fn() = resolve;

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}
