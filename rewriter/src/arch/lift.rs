//! Says what an instruction does in a few operations that are not particular to x86.
//!
//! Only what compilers compute addresses and indices with is spelt out. Everything else is
//! [`Operation::Other`], which still lists all that it reads and writes.

use iced_x86::{
    Instruction, InstructionInfoFactory, Mnemonic, OpAccess, OpKind, Register, RflagsBits,
};

use super::Registers;
use super::decode::is_thread_local;

/// What one instruction does.
#[derive(Clone, Copy, Debug)]
pub struct Semantics {
    /// How it combines its operands.
    pub operation: Operation,
    /// Its first operand, which is also the destination if there is one.
    pub first: Operand,
    /// Its second operand.
    pub second: Operand,
    /// The size of the first operand in bytes. A result of four clears the upper half.
    pub width: u8,
    /// What [`Operand::Memory`] and [`Operand::Address`] refer to.
    pub memory: Option<Memory>,
    /// The registers whose values it uses, other than to form that address.
    pub reads: Registers,
    /// The registers that it changes.
    pub writes: Registers,
    /// Those of `writes` of which nothing old remains.
    pub overwrites: Registers,
}

/// How an instruction combines its operands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    /// Nothing that a program can observe.
    Nothing,
    /// `first = second`.
    Copy,
    /// `first = second` if a condition holds.
    Select,
    /// `first = second`, of which this many bytes are widened.
    #[allow(missing_docs, reason = "the variant describes them")]
    Extend { bytes: u8, is_signed: bool },
    /// `first += second`.
    Add,
    /// `first -= second`.
    Subtract,
    /// `first = second * factor`.
    Scale(i64),
    /// `first &= second`.
    And,
    /// `first >>= count`.
    #[allow(missing_docs, reason = "the variant describes them")]
    ShiftRight { count: u8, is_signed: bool },
    /// Sets the flags by `first - second`.
    Compare,
    /// Exchanges two registers.
    Exchange,
    /// Pushes `first`.
    Push,
    /// Pops `first`.
    Pop,
    /// Sets the stack pointer from the frame pointer, and pops that.
    Leave,
    /// Runs through memory from the addresses in these registers, as `rep movs` does.
    Walk {
        /// The pointers that it reads through.
        sources: Registers,
        /// The pointers that it writes through.
        destinations: Registers,
    },
    /// Anything else, and every branch.
    Other,
}

/// One operand.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operand {
    /// There is none.
    None,
    /// The low end of this whole register.
    Register(Register),
    /// A number in the instruction.
    Immediate(i64),
    /// What the memory operand holds.
    Memory,
    /// The address of the memory operand.
    Address,
}

/// A memory operand: `base + index * scale + displacement`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the sum above describes them")]
pub struct Memory {
    pub base: Option<Register>,
    /// It is a vector register in a gather or scatter.
    pub index: Option<Register>,
    pub scale: u8,
    /// For an operand that counts from the instruction, the address that results.
    pub displacement: i64,
    /// How many bytes are accessed; 0 if none are, or their number is unknown.
    pub size: u16,
    pub is_read: bool,
    pub is_written: bool,
    /// Whether it counts from the thread pointer.
    pub is_thread_local: bool,
}

impl Semantics {
    /// Every register whose value it uses.
    pub fn inputs(&self) -> Registers {
        let address = self.memory.iter().flat_map(|it| [it.base, it.index]).flatten();
        self.reads | Registers::from_iter(address)
    }
}

/// Lifts instructions, and keeps the scratch space for that.
pub struct Lifter(InstructionInfoFactory);

impl Default for Lifter {
    fn default() -> Self {
        Self(InstructionInfoFactory::new())
    }
}

const STATUS_FLAGS: u32 = RflagsBits::OF
    | RflagsBits::SF
    | RflagsBits::ZF
    | RflagsBits::AF
    | RflagsBits::CF
    | RflagsBits::PF;

fn reads(access: OpAccess) -> bool {
    use OpAccess::{CondRead, Read, ReadCondWrite, ReadWrite};
    matches!(access, Read | CondRead | ReadWrite | ReadCondWrite)
}

fn writes(access: OpAccess) -> bool {
    use OpAccess::{CondWrite, ReadCondWrite, ReadWrite, Write};
    matches!(access, Write | CondWrite | ReadWrite | ReadCondWrite)
}

impl Lifter {
    /// What `it` does. A call's or a return's use of the stack is left out.
    pub fn lift(&mut self, it: &Instruction) -> Semantics {
        let (operation, first, second) = operation(it);
        let width = match it.op0_kind() {
            OpKind::Register => it.op0_register().size(),
            OpKind::Memory => it.memory_size().size(),
            _ => 8,
        };
        let width = if it.op_count() == 0 { 8 } else { width.min(64) as u8 };
        let none = Registers::NONE;
        let mut lifted = Semantics {
            operation,
            first,
            second,
            width,
            memory: None,
            reads: none,
            writes: none,
            overwrites: none,
        };
        if operation == Operation::Nothing {
            return lifted;
        }
        let info = self.0.info(it);
        let position = it.op_kinds().position(|kind| kind == OpKind::Memory);
        lifted.memory = position.map(|position| memory(it, info.op_access(position as u32)));

        // The address's registers are listed as read, once each, beside any other use of them.
        let mut address = lifted.memory.map_or([None; 2], |it| [it.base, it.index]);
        for used in info.used_registers() {
            let (register, access) = (used.register(), used.access());
            let whole = Some(register.full_register()).filter(|_| access == OpAccess::Read);
            if let Some(part) = address.iter_mut().find(|part| part.is_some() && **part == whole) {
                *part = None;
                continue;
            }
            let set = Registers::of(register);
            let is_whole = register.is_gpr64() || register.is_gpr32() || !register.is_gpr();
            let is_certain = matches!(access, OpAccess::Write | OpAccess::ReadWrite);
            lifted.reads |= if reads(access) { set } else { none };
            lifted.writes |= if writes(access) { set } else { none };
            lifted.overwrites |= if is_certain && is_whole { set } else { none };
        }
        let flags = |is_member: bool| if is_member { Registers::FLAGS } else { none };
        let changed = it.rflags_modified() & STATUS_FLAGS;
        lifted.reads |= flags(it.rflags_read() & STATUS_FLAGS != 0);
        lifted.writes |= flags(changed != 0);
        lifted.overwrites |= flags(changed == STATUS_FLAGS && !may_keep_flags(it));
        match it.mnemonic() {
            Mnemonic::Call | Mnemonic::Ret => {
                let stack = Registers::of(Register::RSP);
                (lifted.reads, lifted.writes) = (lifted.reads - stack, none);
                lifted.overwrites = none;
            }
            Mnemonic::Syscall => {
                use Register::{R8, R9, R10, RAX, RDI, RDX, RSI};
                lifted.reads |= Registers::from_iter([RAX, RDI, RSI, RDX, R10, R8, R9]);
                lifted.writes |= Registers::of(RAX);
            }
            // It clears only the upper halves, which hold no scalar.
            Mnemonic::Vzeroupper => (lifted.reads, lifted.writes) = (none, none),
            _ => {}
        }
        lifted.overwrites = lifted.overwrites & lifted.writes;
        lifted
    }
}

/// A shift by `cl`, or a repeated comparison, leaves the flags alone if its count is zero.
fn may_keep_flags(it: &Instruction) -> bool {
    use Mnemonic::{Sal, Sar, Shl, Shld, Shr, Shrd};
    let is_shift = matches!(it.mnemonic(), Sal | Sar | Shl | Shld | Shr | Shrd);
    it.is_string_instruction() || is_shift && it.op_kind(it.op_count() - 1) == OpKind::Register
}

fn memory(it: &Instruction, access: OpAccess) -> Memory {
    let whole = |register: Register| Registers::position(register).and_then(Registers::at);
    let is_accessed = reads(access) || writes(access);
    Memory {
        base: whole(it.memory_base()),
        index: whole(it.memory_index()),
        scale: it.memory_index_scale() as u8,
        displacement: it.memory_displacement64() as i64,
        size: if is_accessed { it.memory_size().size() as u16 } else { 0 },
        is_read: reads(access),
        is_written: writes(access),
        is_thread_local: is_thread_local(it),
    }
}

fn operand(it: &Instruction, position: u32) -> Operand {
    match it.op_kind(position) {
        _ if position >= it.op_count() => Operand::None,
        OpKind::Register => Operand::Register(it.op_register(position).full_register()),
        OpKind::Memory if it.mnemonic() == Mnemonic::Lea => Operand::Address,
        OpKind::Memory => Operand::Memory,
        _ => it.try_immediate(position).map_or(Operand::None, |it| Operand::Immediate(it as i64)),
    }
}

fn operation(it: &Instruction) -> (Operation, Operand, Operand) {
    use Mnemonic::*;
    let (first, second) = (operand(it, 0), operand(it, 1));
    let is_plain = |position| {
        let register = it.op_register(position);
        let is_high = (Register::AH..=Register::BH).contains(&register);
        it.op_kind(position) != OpKind::Register || register.is_gpr() && !is_high
    };
    let is_twice = first == second;
    let source_size = match it.op1_kind() {
        OpKind::Register => it.op1_register().size() as u8,
        _ => it.memory_size().size() as u8,
    };
    let number = Operand::Immediate;
    let (operation, second) = match (it.mnemonic(), second) {
        (Nop | Endbr64 | Pause | Prefetchnta | Prefetcht0 | Prefetcht1 | Prefetcht2, _)
        | (Prefetch | Prefetchw | Reservednop, _) => (Operation::Nothing, second),
        _ if it.is_string_instruction() => (walk(it), second),
        (Cdqe, _) => {
            let extend = Operation::Extend { bytes: 4, is_signed: true };
            return (extend, Operand::Register(Register::RAX), Operand::Register(Register::RAX));
        }
        _ if !(0..it.op_count()).all(is_plain) => (Operation::Other, second),
        (Mov | Lea | Movnti, _) => (Operation::Copy, second),
        (Movzx, _) => (Operation::Extend { bytes: source_size, is_signed: false }, second),
        (Movsx | Movsxd, _) => (Operation::Extend { bytes: source_size, is_signed: true }, second),
        (Xor | Sub, _) if is_twice => (Operation::Copy, number(0)),
        (Add, _) if is_twice => (Operation::Scale(2), first),
        (Add, _) => (Operation::Add, second),
        (Sub, _) => (Operation::Subtract, second),
        (Inc, _) => (Operation::Add, number(1)),
        (Dec, _) => (Operation::Add, number(-1)),
        (Neg, _) => (Operation::Scale(-1), first),
        (Shl | Sal, Operand::Immediate(count @ 1..32)) => (Operation::Scale(1 << count), first),
        (Imul, _) if it.op_count() == 3 => (Operation::Scale(it.immediate(2) as i64), second),
        (mnemonic @ (Shr | Sar), Operand::Immediate(count @ 1..64)) => {
            (Operation::ShiftRight { count: count as u8, is_signed: mnemonic == Sar }, second)
        }
        (And, _) => (Operation::And, second),
        (Cmp, _) => (Operation::Compare, second),
        (Test, _) if is_twice => (Operation::Compare, number(0)),
        (Xchg, Operand::Register(_)) if first != Operand::Memory => (Operation::Exchange, second),
        (Push, _) if it.stack_pointer_increment() == -8 => (Operation::Push, second),
        (Pop, _) if it.stack_pointer_increment() == 8 => (Operation::Pop, second),
        (Leave, _) => (Operation::Leave, second),
        (Cmova | Cmovae | Cmovb | Cmovbe | Cmove | Cmovg | Cmovge | Cmovl | Cmovle, _)
        | (Cmovne | Cmovno | Cmovnp | Cmovns | Cmovo | Cmovp | Cmovs, _) => {
            (Operation::Select, second)
        }
        _ => (Operation::Other, second),
    };
    (operation, first, second)
}

fn walk(it: &Instruction) -> Operation {
    let pointer = |kind| match kind {
        OpKind::MemorySegRSI => Registers::of(Register::RSI),
        OpKind::MemoryESRDI => Registers::of(Register::RDI),
        _ => Registers::NONE,
    };
    let (first, second) = (pointer(it.op0_kind()), pointer(it.op1_kind()));
    match it.rflags_modified() {
        0 => Operation::Walk { sources: second, destinations: first },
        _ => Operation::Walk { sources: first | second, destinations: Registers::NONE },
    }
}

#[cfg(test)]
mod tests {
    use iced_x86::Register::*;

    use super::{Lifter, Operand, Operation, Registers, Semantics};

    fn lift(bytes: &[u8]) -> Semantics {
        Lifter::default().lift(&crate::arch::decode(bytes, 0x1000).next().unwrap())
    }

    #[test]
    fn a_register_that_only_forms_the_address_is_no_operand() {
        // mov [rax + rcx * 8], rax
        let store = lift(&[0x48, 0x89, 0x04, 0xc8]);
        assert_eq!(store.reads, Registers::of(RAX));
        assert_eq!(store.inputs(), Registers::from_iter([RAX, RCX]));
        assert!(store.memory.is_some_and(|it| it.is_written && !it.is_read && it.size == 8));
    }

    #[test]
    fn partial_writes_keep_the_register_alive() {
        // sete al; inc ecx; shl edx, cl
        assert_eq!(lift(&[0x0f, 0x94, 0xc0]).overwrites, Registers::NONE);
        assert_eq!(lift(&[0xff, 0xc1]).overwrites, Registers::of(RCX));
        assert_eq!(lift(&[0xd3, 0xe2]).overwrites, Registers::of(RDX));
    }

    #[test]
    fn clearing_a_register_reads_nothing() {
        let clear = lift(&[0x31, 0xc0]);
        assert_eq!((clear.operation, clear.second), (Operation::Copy, Operand::Immediate(0)));
        assert_eq!(clear.reads, Registers::NONE);
    }
}
