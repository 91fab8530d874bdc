//! Sequences that use or replace the stack in ways that a gate must know of.

use iced_x86::{Code, Encoder, Instruction, Mnemonic, OpKind, Register};

use super::{Decoded, Flow, Target};

/// How many instructions may restore registers between a switch and the branch that ends it.
const RESTORE_LIMIT: usize = 16;

/// Whether the instruction touches memory that no operand of it names, the stack aside.
pub fn has_implicit_access(it: &Instruction) -> bool {
    use Mnemonic::{Clzero, Maskmovdqu, Maskmovq, Movdir64b, Vmaskmovdqu, Xlatb};
    matches!(it.mnemonic(), Clzero | Maskmovdqu | Maskmovq | Movdir64b | Vmaskmovdqu | Xlatb)
}

/// Whether it has the form of the call through a TLS descriptor, which preserves every register.
pub fn may_call_descriptor(it: &Instruction) -> bool {
    it.code() == Code::Call_rm64
        && (it.memory_base(), it.memory_index()) == (Register::RAX, Register::None)
        && it.memory_displacement64() == 0
}

/// Whether the bytes hold `mov rsp, [memory]`, which spares decoding nearly every function.
pub fn may_load_stack_pointer(bytes: &[u8]) -> bool {
    memchr::memchr_iter(0x8b, bytes).any(|at| {
        matches!(bytes.get(at + 1), Some(0x20..0x28 | 0x60..0x68 | 0xa0..0xa8))
            && matches!(bytes[..at].last(), Some(0x48..0x4c))
    })
}

/// The instructions that load `rsp` from outside the frame, each with the branch that follows.
pub fn switches(instructions: &[Instruction]) -> Vec<(u64, Flow)> {
    let sets_stack_pointer =
        |it: &Instruction| it.op0_kind() == OpKind::Register && it.op0_register() == Register::RSP;
    let switch_at = |index: usize| {
        let load = &instructions[index];
        let is_switch = load.mnemonic() == Mnemonic::Mov
            && sets_stack_pointer(load)
            && load.op1_kind() == OpKind::Memory
            && !matches!(load.memory_base(), Register::RSP | Register::RBP);
        // The end of a variable-length array looks the same, until the epilogue takes the frame down.
        let mut rest = instructions[index + 1..].iter().take(RESTORE_LIMIT).filter(|_| is_switch);
        let ending = rest.find(|it| {
            let leaves_frame = it.mnemonic() == Mnemonic::Leave
                || sets_stack_pointer(it) && it.mnemonic() != Mnemonic::Add;
            leaves_frame || it.flow() != Flow::Next
        });
        match ending?.flow() {
            Flow::Jump(Target::Direct(_)) => None,
            flow @ (Flow::Jump(_) | Flow::Return) => Some((load.ip(), flow)),
            _ => None,
        }
    };
    (0..instructions.len()).filter_map(switch_at).collect()
}

/// Whether it copies the stack pointer to anywhere but the frame pointer.
pub fn saves_stack_pointer(it: &Instruction) -> bool {
    it.mnemonic() == Mnemonic::Mov
        && it.op1_kind() == OpKind::Register
        && it.op1_register() == Register::RSP
        && it.op0_register() != Register::RBP
}

/// Whether the instruction touches the return address or anything above it, or forms an address
/// in the frame, from which an offset could lead there. The caller's stack pointer is `anchor +
/// offset`, and `sets_up_frame` says whether the frame pointer is the anchor afterwards.
pub fn may_reach_arguments(
    it: &Instruction,
    (anchor, offset): (Register, i64),
    sets_up_frame: impl Fn() -> bool,
) -> bool {
    let is_in_frame = |register| register == Register::RSP || register == anchor;
    let destination = it.op0_register();
    let moves_stack_pointer = it.op0_kind() == OpKind::Register && destination == Register::RSP;
    (0..it.op_count()).any(|operand| match it.op_kind(operand) {
        OpKind::Memory if is_in_frame(it.memory_base()) && !moves_stack_pointer => {
            let is_beyond = it.memory_displacement64() as i64 >= offset - 8;
            it.mnemonic() == Mnemonic::Lea
                || it.memory_index() != Register::None
                || it.memory_base() == anchor && is_beyond
        }
        OpKind::Memory => is_in_frame(it.memory_index()),
        OpKind::Register if is_in_frame(it.op_register(operand)) => {
            !(moves_stack_pointer && it.mnemonic() != Mnemonic::Push
                || destination == Register::RBP && sets_up_frame()
                || it.mnemonic() == Mnemonic::Pop)
        }
        _ => false,
    })
}

/// Whether it loads the word at `base + offset` into a register.
pub fn loads(it: &Instruction, base: Register, offset: i64) -> bool {
    it.code() == Code::Mov_r64_rm64 && has_operand(it, base, offset)
}

/// Whether its memory operand is `base + offset`.
pub fn has_operand(it: &Instruction, base: Register, offset: i64) -> bool {
    it.op_kinds().any(|kind| kind == OpKind::Memory)
        && (it.memory_base(), it.memory_index()) == (base, Register::None)
        && it.memory_displacement64() as i64 == offset
}

/// The bytes of such a load, changed to read the next word.
pub fn load_of_next_word(load: &Instruction) -> Option<Vec<u8>> {
    let (mut changed, mut encoder) = (*load, Encoder::new(64));
    changed.set_memory_displacement64(load.memory_displacement64().wrapping_add(8));
    changed.set_memory_displ_size(1);
    encoder.encode(&changed, load.ip()).ok().map(|_| encoder.take_buffer())
}

/// Whether the code loads `rbx` from memory, where the runtime's gate keeps its record.
pub fn restores_gate_register(instructions: &[Instruction]) -> bool {
    instructions.iter().any(|it| {
        it.op0_register() == Register::RBX
            && (it.mnemonic() == Mnemonic::Pop || it.op1_kind() == OpKind::Memory)
    })
}
