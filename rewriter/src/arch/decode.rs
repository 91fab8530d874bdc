//! Decoding, and what can be asked of one instruction without lifting it.

use iced_x86::{
    Code, ConditionCode, Decoder, DecoderOptions, FlowControl, Instruction, Mnemonic, OpKind,
    Register,
};

/// The instructions in `bytes`, which lie at `address`. Undecodable bytes give invalid ones.
pub fn decode(bytes: &[u8], address: u64) -> impl Iterator<Item = Instruction> + use<'_> {
    Decoder::with_ip(64, bytes, address, DecoderOptions::NONE).into_iter()
}

/// Where control goes after an instruction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    /// To the next one.
    Next,
    /// To this address, or to the next one.
    Branch(u64),
    /// To the target.
    Jump(Target),
    /// To the target, which may return to the next one.
    Call(Target),
    /// To the caller.
    Return,
    /// Nowhere: it traps, or is no instruction.
    Stop,
}

/// How a call or jump names where it leads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    /// By its address.
    Direct(u64),
    /// By the address of a word that holds it.
    Slot(u64),
    /// By a register that holds it.
    Register(Register),
    /// By a word whose address is computed.
    Memory,
}

/// What a conditional branch asks of the operands of the comparison before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "each variant is its relation")]
pub enum Condition {
    Equal,
    NotEqual,
    Less { is_signed: bool },
    LessOrEqual { is_signed: bool },
    Greater { is_signed: bool },
    GreaterOrEqual { is_signed: bool },
}

impl Condition {
    /// What holds when this does not.
    pub fn negated(self) -> Self {
        match self {
            Self::Equal => Self::NotEqual,
            Self::NotEqual => Self::Equal,
            Self::Less { is_signed } => Self::GreaterOrEqual { is_signed },
            Self::LessOrEqual { is_signed } => Self::Greater { is_signed },
            Self::Greater { is_signed } => Self::LessOrEqual { is_signed },
            Self::GreaterOrEqual { is_signed } => Self::Less { is_signed },
        }
    }

    /// The same relation with its operands exchanged.
    pub fn mirrored(self) -> Self {
        match self {
            Self::Equal | Self::NotEqual => self,
            Self::Less { is_signed } => Self::Greater { is_signed },
            Self::LessOrEqual { is_signed } => Self::GreaterOrEqual { is_signed },
            Self::Greater { is_signed } => Self::Less { is_signed },
            Self::GreaterOrEqual { is_signed } => Self::LessOrEqual { is_signed },
        }
    }
}

/// One decoded instruction. Its address is `ip()`, and its end `next_ip()`.
pub trait Decoded {
    /// Where control goes next. [`crate::ir::Ir::flow`] also sees through retpolines.
    fn flow(&self) -> Flow;
    /// Whether the next instruction can run straight after this one, or after its callee.
    fn falls_through(&self) -> bool;
    /// Whether it is a call of any kind.
    fn is_call(&self) -> bool;
    /// Where it leads, if it is a direct call, jump or branch.
    fn direct_target(&self) -> Option<u64>;
    /// Whether it is a direct jump or branch whose displacement is one byte.
    fn is_short_branch(&self) -> bool;
    /// The address that its memory operand names, if that takes no register.
    fn fixed_address(&self) -> Option<u64>;
    /// The relation that it tests, if it is a conditional branch, move or set on one.
    fn condition(&self) -> Option<Condition>;
    /// Whether it does nothing.
    fn is_nop(&self) -> bool;
    /// Whether toolchains fill the space between functions with it.
    fn is_padding(&self) -> bool;
    /// Whether it marks a target of indirect branches: `endbr64`.
    fn is_landing(&self) -> bool;
    /// Whether a program could hold it. Data seldom decodes to a long run of such.
    fn could_run(&self) -> bool;
    /// Whether it enters the kernel or changes rights, and so does more than its operands say.
    fn has_hidden_effects(&self) -> bool;
    /// Whether it uses the x87 or MMX registers, which no set of registers holds.
    fn uses_x87(&self) -> bool;
    /// Whether it adds or subtracts vectors of 64-bit numbers, which may be pointers.
    fn is_vector_sum(&self) -> bool;
    /// Whether it inverts every bit, which is to negate and subtract one.
    fn is_complement(&self) -> bool;
}

impl Decoded for Instruction {
    fn flow(&self) -> Flow {
        let target = || match self.op0_kind() {
            OpKind::NearBranch64 => Target::Direct(self.near_branch64()),
            OpKind::Register => Target::Register(self.op0_register()),
            _ => self.fixed_address().map_or(Target::Memory, Target::Slot),
        };
        match self.flow_control() {
            FlowControl::Next if self.code() == Code::Hlt => Flow::Stop,
            FlowControl::Call | FlowControl::IndirectCall if self.is_call() => Flow::Call(target()),
            FlowControl::UnconditionalBranch | FlowControl::IndirectBranch => Flow::Jump(target()),
            FlowControl::Return => Flow::Return,
            FlowControl::Exception => Flow::Stop,
            _ => self.direct_target().map_or(Flow::Next, Flow::Branch),
        }
    }

    fn falls_through(&self) -> bool {
        matches!(self.flow(), Flow::Next | Flow::Branch(_) | Flow::Call(_))
    }

    fn is_call(&self) -> bool {
        self.mnemonic() == Mnemonic::Call
    }

    fn direct_target(&self) -> Option<u64> {
        (self.op0_kind() == OpKind::NearBranch64).then(|| self.near_branch64())
    }

    fn is_short_branch(&self) -> bool {
        self.is_jmp_short()
            || self.is_jcc_short()
            || self.is_jcx_short()
            || self.is_loop()
            || self.is_loopcc()
    }

    fn fixed_address(&self) -> Option<u64> {
        let is_fixed = matches!(self.memory_base(), Register::RIP | Register::None)
            && self.memory_index() == Register::None
            && !is_thread_local(self)
            && self.op_kinds().any(|kind| kind == OpKind::Memory);
        is_fixed.then(|| self.memory_displacement64())
    }

    fn condition(&self) -> Option<Condition> {
        Some(match self.condition_code() {
            _ if self.is_loopcc() => return None,
            ConditionCode::e => Condition::Equal,
            ConditionCode::ne => Condition::NotEqual,
            ConditionCode::b => Condition::Less { is_signed: false },
            ConditionCode::be => Condition::LessOrEqual { is_signed: false },
            ConditionCode::a => Condition::Greater { is_signed: false },
            ConditionCode::ae => Condition::GreaterOrEqual { is_signed: false },
            // Compilers test the sign only where it is the signed order.
            ConditionCode::l | ConditionCode::s => Condition::Less { is_signed: true },
            ConditionCode::le => Condition::LessOrEqual { is_signed: true },
            ConditionCode::g => Condition::Greater { is_signed: true },
            ConditionCode::ge | ConditionCode::ns => Condition::GreaterOrEqual { is_signed: true },
            _ => return None,
        })
    }

    fn is_nop(&self) -> bool {
        self.mnemonic() == Mnemonic::Nop
    }

    fn is_padding(&self) -> bool {
        matches!(self.mnemonic(), Mnemonic::Nop | Mnemonic::Int3)
    }

    fn is_landing(&self) -> bool {
        self.code() == Code::Endbr64
    }

    fn could_run(&self) -> bool {
        let is_two_zeros = self.code() == Code::Add_rm8_r8
            && self.len() == 2
            && (self.memory_base(), self.op1_register()) == (Register::RAX, Register::AL);
        !self.is_invalid() && !is_two_zeros && (!self.is_privileged() || self.code() == Code::Hlt)
    }

    fn is_complement(&self) -> bool {
        self.mnemonic() == Mnemonic::Not
    }

    fn is_vector_sum(&self) -> bool {
        use Mnemonic::{Paddq, Psubq, Vpaddq, Vpsubq};
        matches!(self.mnemonic(), Paddq | Psubq | Vpaddq | Vpsubq)
    }

    fn uses_x87(&self) -> bool {
        use iced_x86::CpuidFeature::{FPU, FPU287, FPU387, FXSR, MMX};
        (0..self.op_count()).any(|index| self.op_register(index).is_mm())
            || self.cpuid_features().iter().any(|it| [FPU, FPU287, FPU387, FXSR, MMX].contains(it))
    }

    fn has_hidden_effects(&self) -> bool {
        use Mnemonic::{INVALID, Int, Syscall, Sysenter, Wrpkru, Xrstor, Xrstor64};
        matches!(self.mnemonic(), INVALID | Int | Syscall | Sysenter | Wrpkru | Xrstor | Xrstor64)
    }
}

pub(super) fn is_thread_local(instruction: &Instruction) -> bool {
    matches!(instruction.segment_prefix(), Register::FS | Register::GS)
}
