//! The short pieces of code that lead into the runtime. Its entry points are slots of the link table.

use iced_x86::Register::{self, EAX, EDI, EDX, R11, R11D, RAX, RCX, RDI, RDX, RSI, RSP};
use polytope_abi::module::{MARK, RED_ZONE};

use super::assembler::{at, op, rip};
use super::{Assembler, Frame, Label, Target};

/// Where a host's canonical frame address is: at `base + offset`, or stored there.
pub struct HostFrame {
    pub base: Register,
    pub offset: i64,
    pub is_stored: bool,
}

/// Whether an indirect branch may land at the start of `code` when branches are tracked.
pub fn is_landing(code: &[u8]) -> bool {
    code.starts_with(&[0xf3, 0x0f, 0x1e, 0xfa])
}

/// Whether `GNU_PROPERTY_X86_FEATURE_1_AND` has its IBT bit in a `.note.gnu.property`.
pub fn tracks_branches(notes: &[u8]) -> bool {
    let is_marked =
        |property: &[u8]| property[..8] == [2, 0, 0, 0xc0, 4, 0, 0, 0] && property[8] & 1 != 0;
    notes.windows(12).step_by(8).any(is_marked)
}

/// Hands `header` to `attach` and goes on to the `old` `DT_INIT`. If the loader left `attach`
/// empty, it prints `complaint`, which is given with its length, and exits.
pub fn init(
    out: &mut Assembler,
    header: Label,
    attach: u64,
    old: Option<u64>,
    complaint: (Label, usize),
) -> Frame {
    let mut frame = Frame::plain(out.here());
    op!(out, Endbr64);
    op!(out, Mov_r64_imm64, RAX, u64::from_le_bytes(MARK));
    out.load_address(RCX, header);
    // A shared object's import is weak, so that programs can still be linked against it.
    let unprotected = out.label();
    op!(out, Cmp_rm64_imm8, rip(attach), 0);
    out.branch(iced_x86::Code::Je_rel8_64, unprotected);
    for (register, depth) in [(RDI, 16), (RSI, 24), (RDX, 32)] {
        op!(out, Push_r64, register);
        frame.set_depth(out.here(), depth);
    }
    op!(out, Mov_r64_rm64, RDI, RCX);
    op!(out, Call_rm64, rip(attach));
    for (register, depth) in [(RDX, 24), (RSI, 16), (RDI, 8)] {
        op!(out, Pop_r64, register);
        frame.set_depth(out.here(), depth);
    }
    match old {
        Some(old) => out.jump(old),
        None => op!(out, Retnq),
    }
    out.bind(unprotected);
    op!(out, Mov_r32_imm32, EAX, libc::SYS_write as u32);
    op!(out, Mov_r32_imm32, EDI, libc::STDERR_FILENO);
    out.load_address(RSI, complaint.0);
    op!(out, Mov_r32_imm32, EDX, complaint.1 as u32);
    op!(out, Syscall);
    op!(out, Mov_r32_imm32, EAX, libc::SYS_exit_group as u32);
    op!(out, Mov_r32_imm32, EDI, 127);
    op!(out, Syscall);
    op!(out, Ud2);
    frame.until(out.here())
}

/// Stand-ins that change nothing, for the runtime's general gate, its change of rights and its
/// branch check. Returns their addresses.
pub fn pass_throughs(out: &mut Assembler) -> [u64; 3] {
    let enter = out.here();
    op!(out, Endbr64);
    op!(out, Mov_rm64_r64, at(RSP, -16), RAX);
    op!(out, Movsxd_r64_rm32, RAX, at(R11, 0));
    op!(out, Add_r64_rm64, R11, RAX);
    op!(out, Mov_r64_rm64, RAX, at(RSP, -16));
    op!(out, Xchg_rm64_r64, at(RSP, -8), R11);
    op!(out, Jmp_rm64, at(RSP, -8));
    let transition = out.here();
    op!(out, Endbr64);
    op!(out, Mov_r64_rm64, R11, at(RSP, -8));
    op!(out, Retnq_imm16, RED_ZONE);
    let check = out.here();
    op!(out, Endbr64);
    op!(out, Retnq);
    [enter, transition, check]
}

/// Hands a gate's `record` to the runtime in `r11`, whose old value goes below the stack pointer.
pub fn gate(out: &mut Assembler, record: Label, enter: u64) {
    op!(out, Mov_rm64_r64, at(RSP, -8), R11);
    out.load_address(R11, record);
    out.jump_through(enter);
}

/// Jumps through a sealed `word`, to code that need not be marked as a target.
pub fn jump_untracked(out: &mut Assembler, word: u64) {
    const NOTRACK: u8 = 0x3e;
    out.raw(&[NOTRACK]);
    out.jump_through(word);
}

/// Has the runtime apply the effect at `row` to the rights of the host's caller, which its return
/// address tells, or without a `frame` to the default rights.
pub fn thunk(out: &mut Assembler, frame: Option<HostFrame>, row: u64, transition: u64) {
    // The host's stack pointer is beyond the red zone and the thunk's return address.
    let from = |base: Register, offset: i64| {
        at(base, offset + if base == RSP { i64::from(RED_ZONE) + 8 } else { 0 })
    };
    op!(out, Mov_rm64_r64, at(RSP, -8), R11);
    match frame {
        Some(HostFrame { base, offset, is_stored: false }) => {
            op!(out, Mov_r64_rm64, R11, from(base, offset - 8))
        }
        Some(HostFrame { base, offset, is_stored: true }) => {
            op!(out, Mov_r64_rm64, R11, from(base, offset));
            op!(out, Mov_r64_rm64, R11, at(R11, -8));
        }
        None => op!(out, Mov_r32_imm32, R11D, 0),
    }
    op!(out, Mov_rm64_r64, at(RSP, -16), R11);
    out.load_address(R11, row);
    out.jump_through(transition);
}

/// What a wrapper calls.
#[derive(Clone, Copy)]
pub enum Wrapped {
    Code(Target),
    /// The function whose address is stored here.
    Slot(u64),
}

/// Calls `wrapped` with a copy of its own return address as the only stack argument.
pub fn wrapper(out: &mut Assembler, wrapped: Wrapped) -> Frame {
    let mut frame = Frame::plain(out.here());
    op!(out, Push_rm64, at(RSP, 0));
    frame.set_depth(out.here(), 16);
    match wrapped {
        Wrapped::Code(target) => out.call(target),
        Wrapped::Slot(slot) => op!(out, Call_rm64, rip(slot)),
    }
    out.move_stack(8);
    frame.set_depth(out.here(), 8);
    op!(out, Retnq);
    frame.until(out.here())
}

/// An instruction that does nothing, and whose last four bytes are `number`.
pub fn number(out: &mut Assembler, number: u32) {
    out.raw(&[0x0f, 0x1f, 0x84, 0x00]);
    out.raw(&number.to_le_bytes());
}
