//! Buffers that are passed to the kernel, which would answer `EFAULT` and raise no fault.
//!
//! A seccomp filter turns libc's calls that point into a partition into SIGSYS. The handler logs
//! what the call needs, and makes it again with that open.

use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use libc::ucontext_t;
use polytope_abi::rights::{Access, Rights};

use crate::backend;
use crate::backend::Interrupted;
use crate::base::filter::{CALLER, Filter, NUMBER, Wide, argument};
use crate::base::line::Line;
use crate::base::list::List;
use crate::base::lock::Exclusive;
use crate::base::sys;
use crate::model::regions::Kind;
use crate::model::state::StateId;
use crate::model::{partitions, regions};
use crate::objects::object;
use crate::report::audit::{log, record};
use crate::report::denial::Denied;
use crate::report::walk::Position;

/// What the filter's SIGSYS carries in `si_errno`, to tell it from the program's own filters'.
pub const MARK: i32 = 0x706f;
const MAX_VECTORS: usize = 1024;

macro_rules! calls {
    ($($arguments:literal: $($name:ident)+;)*) => { &[$($((libc::$name as u16, *$arguments)),+),*] };
}

/// What the kernel does with each argument. It reads (`r`) or writes (`w`) the memory there, or
/// reads (`v`) or writes (`V`) the buffers of an `iovec` array, or those of a message (`m`, `M`).
const CALLS: &[(u16, [u8; 6])] = calls! {
    b"r-----": SYS_open SYS_creat SYS_access SYS_truncate SYS_chdir SYS_chroot SYS_mkdir SYS_rmdir SYS_unlink
        SYS_chmod SYS_chown SYS_lchown SYS_mknod SYS_memfd_create;
    b"w-----": SYS_pipe SYS_pipe2 SYS_poll SYS_getcwd SYS_getrandom SYS_uname SYS_sysinfo SYS_times SYS_gettimeofday;
    b"-r----": SYS_write SYS_pwrite64 SYS_connect SYS_bind SYS_openat SYS_mkdirat SYS_unlinkat SYS_faccessat
        SYS_faccessat2 SYS_fchmodat SYS_fchownat SYS_inotify_add_watch;
    b"-w----": SYS_read SYS_pread64 SYS_fstat SYS_fstatfs SYS_getdents64 SYS_clock_gettime SYS_getrusage SYS_epoll_wait SYS_epoll_pwait;
    b"rr----": SYS_rename SYS_link SYS_symlink SYS_utime SYS_utimes;
    b"rw----": SYS_stat SYS_lstat SYS_statfs SYS_readlink SYS_nanosleep;
    b"-rw---": SYS_newfstatat SYS_readlinkat SYS_setitimer;
    b"-rr---": SYS_utimensat;
    b"-ww---": SYS_accept SYS_accept4 SYS_getsockname SYS_getpeername;
    b"--w---": SYS_ioctl SYS_fcntl SYS_sendfile SYS_sched_getaffinity;
    b"--rw--": SYS_clock_nanosleep SYS_prlimit64 SYS_timerfd_settime;
    b"---r--": SYS_setsockopt SYS_epoll_ctl;
    b"---w--": SYS_socketpair;
    b"---ww-": SYS_getsockopt;
    b"-r-r--": SYS_renameat SYS_renameat2 SYS_linkat;
    b"-w-w--": SYS_wait4;
    b"-r--w-": SYS_statx;
    b"-r--r-": SYS_sendto;
    b"-w--ww": SYS_recvfrom;
    b"-wwww-": SYS_select SYS_pselect6;
    b"r--r--": SYS_futex;
    b"-v----": SYS_writev SYS_pwritev SYS_pwritev2;
    b"-V----": SYS_readv SYS_preadv SYS_preadv2;
    b"-m----": SYS_sendmsg;
    b"-M----": SYS_recvmsg;
};

/// Has calls that point into the partitions' memory of today raise SIGSYS.
pub fn watch() {
    const TRAP: u32 = libc::SECCOMP_RET_TRAP | MARK as u32;
    let Some(libc) = object::libc() else { return };
    let has_mappings = partitions::ALL.iter().any(|partition| partition.settings.private_mappings);
    let mut filter = Filter::new();
    // The filter outlives `exec`, and must not catch the next program's calls.
    filter.if_overlaps(CALLER, CALLER, &libc.extent());
    let from_libc = filter.jump();
    filter.end(libc::SECCOMP_RET_ALLOW);
    filter.place(from_libc);
    let mut when = |index: usize, kinds: &[u8], body: &mut dyn FnMut(&mut Filter)| {
        let mut numbers = List::<u32, { CALLS.len() }>::new();
        for call in CALLS.iter().filter(|call| kinds.contains(&call.1[index])) {
            numbers.try_push(call.0.into());
        }
        filter.load(NUMBER);
        filter.when(&numbers, body);
    };
    // The filter cannot see into vectors, and mappings come and go.
    when(1, if has_mappings { b"vVmMrw" } else { b"vVmM" }, &mut |filter| filter.end(TRAP));
    for index in 0..6 {
        when(index, b"rw", &mut |filter| {
            let statics = regions::ALL
                .iter()
                .filter(|region| matches!(region.kind, Kind::Static | Kind::Mapping));
            for range in
                statics.map(|region| region.start..region.end).chain([regions::all_homes()])
            {
                let pointer = Wide::Field(argument(index as u32));
                filter.if_overlaps(pointer, pointer, &range);
                filter.end(TRAP);
            }
        });
    }
    filter.end(libc::SECCOMP_RET_ALLOW);
    // Plugins that come and go would use up the kernel's room for filters.
    static LAST: AtomicUsize = AtomicUsize::new(0);
    let statics = regions::ALL.iter().filter(|region| region.kind == Kind::Static);
    let summary = statics
        .fold(usize::from(has_mappings), |sum, it| sum.wrapping_add(it.start.wrapping_mul(it.end)));
    let summary = summary
        .wrapping_add(regions::ALL.iter().filter(|it| it.kind == Kind::Mapping).count())
        | 1 << 63;
    if LAST.swap(summary, Relaxed) != summary && filter.install().is_err() {
        let mut line = Line::new();
        line.text("no seccomp filter can be added, so buffers in system calls go unlogged").print();
        crate::report::file::append(
            Line::empty().text(polytope_abi::audit::FORMAT).text(" lost 1").terminated(),
        );
    }
}

/// Logs and makes the call that raised SIGSYS.
pub fn perform(interrupted: &Interrupted, context: &mut ucontext_t) {
    let position = Position::of(context).before();
    let registers = &mut context.uc_mcontext.gregs;
    let (number, arguments) = sys::call_in(registers);
    let mut call = Call::new(interrupted.state, interrupted.rights, position);
    let kinds =
        CALLS.iter().find(|call| i64::from(call.0) == number).map_or([b'-'; 6], |call| call.1);
    for (kind, pointer) in kinds.into_iter().zip(arguments) {
        let is_write = kind == b'w' || kind.is_ascii_uppercase();
        match kind.to_ascii_lowercase() {
            b'r' | b'w' => call.touch(pointer, is_write),
            b'v' => call.touch_vectors(pointer, arguments[2], is_write),
            b'm' => {
                call.touch(pointer, is_write);
                let field =
                    |index: usize| sys::read_word(pointer.wrapping_add(8 * index)).unwrap_or(0);
                let (name, vectors, count, control) = (field(0), field(2), field(3), field(4));
                call.touch(name, is_write);
                call.touch(control, is_write);
                call.touch_vectors(vectors, count, is_write);
            }
            _ => {}
        }
    }
    // SAFETY: this is the program's own call.
    registers[libc::REG_RAX as usize] = unsafe { sys::call(number, arguments) } as i64;
}

/// Logs and opens the strings among a function's arguments, and returns the state to go back to.
pub fn open_strings(kinds: &[u8], arguments: [usize; 6], is_ending: bool) -> StateId {
    unsafe extern "C" {
        static environ: usize;
    }
    let mut call = Call::here();
    for (kind, pointer) in kinds.iter().zip(arguments) {
        match kind {
            b's' => call.touch_string(pointer),
            b'a' => call.touch_strings(pointer),
            // SAFETY: this is libc's variable.
            b'e' => call.touch_strings(unsafe { environ }),
            _ => {}
        }
    }
    if is_ending {
        log::with(log::Log::flush);
    }
    call.state
}

/// Undoes [`open_strings`].
pub fn close_strings(state: StateId) {
    backend::set(state);
}

/// A system call, and the rights that were opened for it.
struct Call {
    state: StateId,
    /// The rights that the caller had.
    held: Rights,
    position: Position,
    rights: Rights,
}

impl Call {
    fn new(state: StateId, held: Rights, position: Position) -> Self {
        Self { state, held, position, rights: held }
    }

    /// One that the calling function is about to make.
    #[inline(always)]
    fn here() -> Self {
        let state = backend::current();
        Self::new(state, state.rights(), Position::here())
    }

    /// Touches an array of strings, which a null pointer ends.
    fn touch_strings(&mut self, mut array: usize) {
        self.touch(array, false);
        while let Some(text @ 1..) = sys::read_word(array) {
            self.touch_string(text);
            array += 8;
        }
    }

    /// Touches a string. One that a partition took at start-up begins on an open page.
    fn touch_string(&mut self, text: usize) {
        self.touch(text, false);
        let edge = text.next_multiple_of(sys::PAGE);
        let is_letter =
            |at: usize| sys::read_word(at & !7).is_some_and(|word| word.to_le_bytes()[at % 8] != 0);
        if regions::find(text).is_none()
            && regions::find(edge).is_some()
            && (text..edge).all(is_letter)
        {
            self.touch(edge, false);
        }
    }

    /// Logs and opens what an access to `address` needs.
    fn touch(&mut self, address: usize, is_write: bool) {
        let _exclusive = Exclusive::acquire();
        let Some(region) = regions::find(address) else { return };
        let needed =
            Rights::only(region.partition, if is_write { Access::ReadWrite } else { Access::Read });
        if !self.held.covers(needed) {
            record::access(&Denied { address, is_write, region }, self.state, self.position);
            self.rights = self.rights.union(needed);
            backend::set_with(self.state, self.rights);
        }
    }

    fn touch_vectors(&mut self, array: usize, count: usize, is_write: bool) {
        self.touch(array, false);
        for vector in (0..count.min(MAX_VECTORS)).map(|index| array.wrapping_add(16 * index)) {
            if let (Some(start), Some(1..)) =
                (sys::read_word(vector), sys::read_word(vector.wrapping_add(8)))
            {
                self.touch(start, is_write);
            }
        }
    }
}
