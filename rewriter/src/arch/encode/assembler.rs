//! Machine code with labels. Its address is known from the start, so one pass is enough.

use anyhow::{Context, Result, anyhow};
use iced_x86::{Code, Encoder, IcedError, Instruction, MemoryOperand, Register};

/// Appends one instruction: `op!(out, Mov_r64_rm64, RAX, at(RSP, 8))`.
macro_rules! op {
    ($out:expr, $code:ident) => {
        $out.encode(Ok(iced_x86::Instruction::with(iced_x86::Code::$code)))
    };
    ($out:expr, $code:ident, $only:expr) => {
        $out.encode(iced_x86::Instruction::with1(iced_x86::Code::$code, $only))
    };
    ($out:expr, $code:ident, $first:expr, $second:expr) => {
        $out.encode(iced_x86::Instruction::with2(iced_x86::Code::$code, $first, $second))
    };
}
pub(crate) use op;

/// An address that is not known yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label(usize);

/// Where a branch or an operand leads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    Address(u64),
    Label(Label),
}

impl From<u64> for Target {
    fn from(address: u64) -> Self {
        Self::Address(address)
    }
}

impl From<Label> for Target {
    fn from(label: Label) -> Self {
        Self::Label(label)
    }
}

/// `[base + offset]`.
pub fn at(base: Register, offset: i64) -> MemoryOperand {
    MemoryOperand::with_base_displ_size(base, offset, u32::from(offset != 0))
}

/// `[rip + ...]`, for a known address.
pub fn rip(address: u64) -> MemoryOperand {
    MemoryOperand::with_base_displ(Register::RIP, address as i64)
}

/// A displacement that counts from the end of its instruction.
struct Fixup {
    field: usize,
    size: usize,
    end: usize,
    target: Target,
}

/// Growing code. The first error is kept for [`Assembler::finish`].
pub struct Assembler {
    base: u64,
    bytes: Vec<u8>,
    labels: Vec<Option<u64>>,
    fixups: Vec<Fixup>,
    /// The addresses of the WRPKRU instructions that were encoded, and not merely copied.
    pub rights_writes: Vec<u64>,
    encoder: Encoder,
    error: Option<IcedError>,
}

impl Assembler {
    pub fn new(base: u64) -> Self {
        let (bytes, labels, fixups, rights_writes) = Default::default();
        Self { base, bytes, labels, fixups, rights_writes, encoder: Encoder::new(64), error: None }
    }

    /// The address of the next instruction.
    pub fn here(&self) -> u64 {
        self.base + self.bytes.len() as u64
    }

    /// The code so far, without its displacements.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn label(&mut self) -> Label {
        self.labels.push(None);
        Label(self.labels.len() - 1)
    }

    pub fn bind(&mut self, label: Label) {
        self.bind_to(label, self.here());
    }

    pub fn bind_to(&mut self, label: Label, address: u64) {
        self.labels[label.0] = Some(address);
    }

    /// A label for the next instruction.
    pub fn mark(&mut self) -> Label {
        let label = self.label();
        self.bind(label);
        label
    }

    pub fn resolve(&self, target: impl Into<Target>) -> Result<u64> {
        match target.into() {
            Target::Address(address) => Ok(address),
            Target::Label(label) => self.labels[label.0].context("internal error: unbound label"),
        }
    }

    pub fn encode(&mut self, instruction: Result<Instruction, IcedError>) {
        let here = self.here();
        if instruction.as_ref().is_ok_and(|it| it.code() == Code::Wrpkru) {
            self.rights_writes.push(here);
        }
        if let Err(error) = instruction.and_then(|it| self.encoder.encode(&it, here)) {
            self.error.get_or_insert(error);
        }
        self.bytes.extend(self.encoder.take_buffer());
    }

    pub fn raw(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    /// Points the displacement that starts `from_end` bytes before the end of the last
    /// instruction at `target`.
    pub fn aim(&mut self, from_end: usize, size: usize, target: impl Into<Target>) {
        let end = self.bytes.len();
        self.fixups.push(Fixup {
            field: end.saturating_sub(from_end),
            size,
            end,
            target: target.into(),
        });
    }

    /// A direct call or jump, whose displacement has the size that `code` gives it.
    pub fn branch(&mut self, code: Code, target: impl Into<Target>) {
        let instruction = Instruction::with_branch(code, self.here());
        let is_short = code.is_jmp_short() || code.is_jcc_short();
        self.encode(instruction);
        let size = if is_short { 1 } else { 4 };
        self.aim(size, size, target);
    }

    pub fn jump(&mut self, target: impl Into<Target>) {
        self.branch(Code::Jmp_rel32_64, target);
    }

    pub fn call(&mut self, target: impl Into<Target>) {
        self.branch(Code::Call_rel32_64, target);
    }

    /// `lea register, [rip + target]`.
    pub fn load_address(&mut self, register: Register, target: impl Into<Target>) {
        op!(self, Lea_r64_m, register, rip(self.here()));
        self.aim(4, 4, target);
    }

    /// Moves the stack pointer and leaves the flags alone.
    pub fn move_stack(&mut self, bytes: i32) {
        op!(self, Lea_r64_m, Register::RSP, at(Register::RSP, bytes.into()));
    }

    /// Bytes that stop whatever runs into them.
    pub fn pad(&mut self, size: usize) {
        self.bytes.resize(self.bytes.len() + size, super::patch::BREAKPOINT);
    }

    /// Marks the next instruction as one that an indirect branch may reach.
    pub fn landing(&mut self) {
        op!(self, Endbr64);
    }

    /// Jumps to the address that is stored at `slot`.
    pub fn jump_through(&mut self, slot: u64) {
        op!(self, Jmp_rm64, rip(slot));
    }

    /// Fills in the displacements.
    pub fn finish(mut self) -> Result<Vec<u8>> {
        if let Some(error) = self.error {
            return Err(anyhow!("internal error: cannot encode a gate: {error}"));
        }
        for &Fixup { field, size, end, target } in &self.fixups {
            let bytes = displacement(self.base + end as u64, self.resolve(target)?, size)?;
            self.bytes[field..field + size].copy_from_slice(&bytes[..size]);
        }
        Ok(self.bytes)
    }
}

/// The bytes of `to - from`, of which the first `size` must hold it.
pub fn displacement(from: u64, to: u64, size: usize) -> Result<[u8; 4]> {
    let distance = i32::try_from(to.wrapping_sub(from) as i64).ok();
    let distance = distance.filter(|&it| size == 4 || i8::try_from(it).is_ok());
    distance.map(i32::to_le_bytes).with_context(|| {
        format!("{from:#x}: code cannot reach {to:#x}; allocate the program's largest arrays at run time")
    })
}
