//! What each system call of x86-64 Linux is to a schedule.
//!
//! A call of any class but the first has a handler, which a test checks. One that is newer than this table
//! goes to the kernel like a harmless one: if it blocks there, the alarm still gets the thread back.

use syscalls::Sysno;

use crate::tracee::{Filter, When};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Class {
    /// It does not wait for the program, and its result follows from what the program has done.
    Harmless,
    MayBlock,
    GivesInput,
    ProducesOutput,
    /// Or something else that outlasts the run.
    ChangesFiles,
    NamesProcess,
    /// It fails with `ENOSYS`, as on an older kernel, and its users fall back on other calls.
    Refused,
}

macro_rules! classes {
    ($($class:ident: $($call:ident)+;)+) => {
        pub(super) const CLASSES: &[(Sysno, Class)] = &[$($((Sysno::$call, Class::$class),)+)+];
    };
}

classes! {
    Harmless:
        close mmap mprotect munmap brk rt_sigaction rt_sigprocmask rt_sigreturn pipe sched_yield
        mremap msync madvise shmat dup dup2 socket shutdown listen socketpair setsockopt
        shmdt fsync fdatasync getcwd chdir fchdir readlink umask getuid syslog getgid
        setuid setgid geteuid getegid setreuid setregid getgroups setgroups setresuid getresuid
        setresgid getresgid setfsuid setfsgid sigaltstack uselib personality ustat sysfs
        sched_get_priority_max sched_get_priority_min mlock munlock mlockall munlockall vhangup
        modify_ldt _sysctl prctl arch_prctl setrlimit sync reboot iopl ioperm create_module
        init_module delete_module get_kernel_syms query_module quotactl nfsservctl getpmsg putpmsg
        afs_syscall tuxcall security readahead getxattr lgetxattr fgetxattr listxattr llistxattr
        flistxattr set_thread_area io_setup io_destroy io_cancel get_thread_area
        lookup_dcookie epoll_create epoll_ctl_old epoll_wait_old remap_file_pages restart_syscall
        fadvise64 timer_delete epoll_ctl vserver mbind set_mempolicy get_mempolicy mq_notify
        mq_getsetattr kexec_load add_key request_key keyctl inotify_init inotify_add_watch
        inotify_rm_watch readlinkat unshare set_robust_list sync_file_range signalfd timerfd_create
        eventfd signalfd4 eventfd2 epoll_create1 dup3 pipe2 inotify_init1 fanotify_init
        fanotify_mark name_to_handle_at syncfs setns finit_module seccomp memfd_create
        kexec_file_load bpf membarrier mlock2 pkey_mprotect pkey_alloc pkey_free rseq
        uretprobe uprobe io_uring_enter io_uring_register open_tree fsopen fsconfig fsmount fspick
        close_range pidfd_getfd process_madvise mount_setattr quotactl_fd landlock_create_ruleset
        landlock_add_rule landlock_restrict_self memfd_secret process_mrelease
        set_mempolicy_home_node cachestat map_shadow_stack statmount listmount lsm_get_self_attr
        lsm_set_self_attr lsm_list_modules mseal open_tree_attr;
    MayBlock:
        read readv preadv2 recvfrom recvmsg recvmmsg poll ppoll select pselect6 epoll_wait
        epoll_pwait epoll_pwait2 pause nanosleep clock_nanosleep rt_sigsuspend rt_sigtimedwait futex
        flock fcntl accept accept4 connect wait4 waitid semop semtimedop msgrcv mq_timedreceive open
        openat openat2 vfork io_getevents io_pgetevents;
    GivesInput:
        pread64 preadv stat fstat lstat newfstatat statx statfs fstatfs access faccessat faccessat2
        getdents getdents64 ioctl lseek gettimeofday time clock_gettime clock_getres times getrusage
        sysinfo uname getrlimit adjtimex clock_adjtime mincore getrandom getcpu sched_getaffinity
        getitimer setitimer alarm timer_gettime timer_settime timer_getoverrun timerfd_gettime
        timerfd_settime rt_sigpending getsockname getpeername getsockopt msgctl
        semctl shmctl;
    ProducesOutput:
        write writev pwrite64 pwritev pwritev2 sendto sendmsg sendmmsg sendfile splice tee vmsplice
        copy_file_range msgsnd mq_timedsend io_submit;
    ChangesFiles:
        creat mkdir mkdirat rmdir unlink unlinkat rename renameat renameat2 link linkat symlink
        symlinkat mknod mknodat truncate ftruncate fallocate chmod fchmod fchmodat fchmodat2 chown
        fchown lchown fchownat utime utimes futimesat utimensat setxattr lsetxattr fsetxattr
        removexattr lremovexattr fremovexattr bind msgget semget shmget mq_open mq_unlink mount
        umount2 move_mount chroot pivot_root swapon swapoff acct sethostname setdomainname
        settimeofday clock_settime;
    NamesProcess:
        clone clone3 fork execve execveat exit exit_group getpid getppid gettid getpgrp getpgid
        setpgid getsid setsid kill tkill tgkill rt_sigqueueinfo rt_tgsigqueueinfo pidfd_open
        pidfd_send_signal ptrace getpriority setpriority sched_setparam sched_getparam
        sched_setscheduler sched_getscheduler sched_rr_get_interval sched_setaffinity sched_setattr
        sched_getattr prlimit64 get_robust_list kcmp process_vm_readv process_vm_writev
        set_tid_address timer_create capget capset ioprio_get ioprio_set migrate_pages move_pages
        perf_event_open;
    Refused:
        io_uring_setup futex_waitv futex_wake futex_wait futex_requeue userfaultfd
        open_by_handle_at setxattrat getxattrat listxattrat removexattrat file_getattr file_setattr;
}

/// The calls by which a program changes files or reaches the network.
pub fn calls_with_effects() -> Filter {
    const WRITES: u32 = (libc::O_ACCMODE | libc::O_CREAT | libc::O_TRUNC) as u32;
    let changes = CLASSES.iter().filter(|(_, class)| *class == Class::ChangesFiles);
    let others = [Sysno::openat2, Sysno::io_uring_setup, Sysno::socket];
    let always = changes.map(|(call, _)| *call).chain(others).map(|call| (call, When::Always));
    let opens = [(Sysno::open, When::Has(1, WRITES)), (Sysno::openat, When::Has(2, WRITES))];
    Filter::new(always.chain(opens).map(|(call, when)| (call.id().into(), when)))
}

#[cfg(test)]
mod tests {
    use super::{CLASSES, Class, Sysno};
    use crate::calls::table::entry;
    use crate::schedule::Version;

    #[test]
    fn every_call_in_the_kernels_headers_has_one_class() {
        let macros = std::process::Command::new("cc")
            .args(["-E", "-dM", "-include", "asm/unistd.h", "-xc", "/dev/null"])
            .output()
            .unwrap();
        let macros = String::from_utf8(macros.stdout).unwrap();
        let calls: Vec<_> = macros
            .lines()
            .filter_map(|line| line.strip_prefix("#define __NR_")?.split_once(' '))
            .collect();
        assert!(calls.len() > 300);
        for (name, number) in calls {
            let classes = CLASSES.iter().filter(|(call, _)| call.id().to_string() == number);
            assert_eq!(classes.count(), 1, "{name}");
        }
    }

    #[test]
    fn every_call_that_is_not_harmless_has_a_handler() {
        let lacks_one = |(call, class): &&(Sysno, Class)| {
            *class != Class::Harmless && entry(call.id().into(), Version::LATEST).is_none()
        };
        assert_eq!(
            Vec::from_iter(CLASSES.iter().filter(lacks_one)),
            [&(Sysno::read, Class::Harmless); 0]
        );
    }
}
