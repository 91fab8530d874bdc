//! Evaluates the plain part of `.eh_frame`. A general DWARF reader would add a tenth to the runtime.

/// DWARF's numbers for the registers that frames are found by.
pub const RBX: usize = 3;
pub const RBP: usize = 6;
pub const RSP: usize = 7;
pub const RETURN_ADDRESS: usize = 16;
/// Stands for a frame address that takes an expression.
const NO_REGISTER: usize = usize::MAX;
const REMEMBERED_STATES: usize = 4;

/// How to find the caller's frame at one instruction.
#[derive(Clone, Copy, Default)]
pub struct Rules {
    /// The frame's address is this register plus this offset.
    pub base: usize,
    pub offset: isize,
    /// Where each register is saved, from the frame's address, or 0.
    pub saved: [isize; RETURN_ADDRESS + 1],
    /// How many bytes of code the description covers.
    pub length: usize,
}

/// Bytes that read as zeros past their end.
struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    #[inline(never)]
    fn take(&mut self, size: usize) -> Reader<'a> {
        let (taken, rest) = self.0.split_at(size.min(self.0.len()));
        self.0 = rest;
        Reader(taken)
    }

    #[inline(never)]
    fn fixed(&mut self, size: usize) -> usize {
        self.take(size).0.iter().rev().fold(0, |number, &byte| number << 8 | usize::from(byte))
    }

    #[inline(never)]
    fn leb128(&mut self, is_signed: bool) -> isize {
        let (mut number, mut shift) = (0isize, 0u32);
        loop {
            let byte = self.fixed(1) as isize;
            let digit = byte & 0x7f;
            let is_negative_end = is_signed && byte & 0xc0 == 0x40;
            number |= (digit - if is_negative_end { 0x80 } else { 0 }).wrapping_shl(shift);
            shift = shift.wrapping_add(7);
            if byte < 0x80 {
                return number;
            }
        }
    }

    fn unsigned(&mut self) -> usize {
        self.leb128(false) as usize
    }

    fn block(&mut self) -> Reader<'a> {
        let size = self.unsigned();
        self.take(size)
    }

    /// The body of the record at `offset`.
    fn record(frames: &'a [u8], offset: usize) -> Option<Self> {
        let mut reader = Self(frames.get(offset..)?);
        let size = reader.fixed(4);
        Some(reader.take(size))
    }
}

/// The size of a pointer in a `DW_EH_PE_*` encoding.
fn pointer_size(encoding: usize) -> usize {
    match encoding & 7 {
        2 => 2,
        3 => 4,
        _ => 8,
    }
}

/// Whether the description at `offset` starts as nearly every function's does: with the usual
/// common rules, and none of its own before the first instruction. This is quick to tell.
pub fn opens_as_usual(frames: &[u8], offset: usize) -> Option<bool> {
    /// After the length and the id: "zR", the factors, 32-bit pointers, CFA = rsp + 8, rip below it.
    const COMMON: [u8; 16] = *b"\x01zR\0\x01\x78\x10\x01\x1b\x0c\x07\x08\x90\x01\0\0";
    let [.., 0, first_rule] = *frames.get(offset..)?.first_chunk::<18>()? else { return None };
    let distance = u32::from_le_bytes(*frames.get(offset + 4..)?.first_chunk()?) as usize;
    let common = frames.get((offset + 12).checked_sub(distance)?..)?.first_chunk()?;
    Some(
        u128::from_le_bytes(*common) == u128::from_le_bytes(COMMON)
            && matches!(first_rule, 0x41..=0x7f),
    )
}

/// The rules `distance` bytes into the code that the description at `offset` covers.
pub fn evaluate(frames: &[u8], offset: usize, distance: usize) -> Option<Rules> {
    let mut description = Reader::record(frames, offset)?;
    let mut common = Reader::record(frames, (offset + 4).checked_sub(description.fixed(4))?)?;
    common.take(5);
    let letters = common.take(common.0.iter().position(|&byte| byte == 0)? + 1).0;
    let (code_factor, data_factor) = (common.unsigned(), common.leb128(true));
    common.unsigned();
    let is_augmented = letters.starts_with(b"z");
    let mut augmentation = if is_augmented { common.block() } else { Reader(&[]) };
    let mut size = 8;
    for letter in letters {
        match letter {
            b'R' => size = pointer_size(augmentation.fixed(1)),
            b'L' => _ = augmentation.fixed(1),
            b'P' => {
                let encoding = augmentation.fixed(1);
                augmentation.take(pointer_size(encoding));
            }
            _ => {}
        }
    }
    description.take(size);
    let length = description.fixed(size);
    if distance >= length {
        return None;
    }
    if is_augmented {
        description.block();
    }
    let mut machine = Machine { code_factor, data_factor, distance, ..Machine::default() };
    machine.run(common)?;
    machine.initial = machine.rules;
    machine.run(description)?;
    Some(Rules { length, ..machine.rules })
}

#[derive(Default)]
struct Machine {
    code_factor: usize,
    data_factor: isize,
    /// How much further the wanted instruction lies.
    distance: usize,
    rules: Rules,
    initial: Rules,
    remembered: [Rules; REMEMBERED_STATES],
    depth: usize,
}

impl Machine {
    /// Runs `DW_CFA_*` instructions up to the wanted address.
    #[inline(never)]
    fn run(&mut self, mut program: Reader) -> Option<()> {
        while !program.0.is_empty() {
            let opcode = program.fixed(1);
            let register = match opcode {
                0x05..=0x09 | 0x0c | 0x0d | 0x10..=0x12 | 0x14..=0x16 => program.unsigned(),
                _ => opcode & 0x3f,
            };
            let mut factored = |is_signed| program.leb128(is_signed).wrapping_mul(self.data_factor);
            match opcode {
                // nop, GNU_args_size
                0x00 => {}
                0x2e => _ = program.unsigned(),
                // advance_loc, in four sizes
                0x02..=0x04 | 0x40..=0x7f => {
                    let step =
                        if opcode < 0x40 { program.fixed(1 << (opcode - 2)) } else { register };
                    match self.distance.checked_sub(step.wrapping_mul(self.code_factor)) {
                        Some(distance) => self.distance = distance,
                        None => break,
                    }
                }
                // offset, offset_extended, offset_extended_sf
                0x05 | 0x11 | 0x80..=0xbf => {
                    let offset = factored(opcode == 0x11);
                    self.save(register, offset);
                }
                // restore, restore_extended
                0x06 | 0xc0..=0xff => {
                    self.save(register, *self.initial.saved.get(register).unwrap_or(&0))
                }
                // undefined, same_value, register, val_offset, and the rules with expressions
                0x07..=0x09 | 0x10 | 0x14..=0x16 => {
                    match opcode {
                        0x07 | 0x08 => {}
                        0x10 | 0x16 => _ = program.block(),
                        _ => _ = program.unsigned(),
                    }
                    self.save(register, 0);
                }
                // remember_state, restore_state
                0x0a => {
                    *self.remembered.get_mut(self.depth)? = self.rules;
                    self.depth += 1;
                }
                0x0b => {
                    self.depth = self.depth.checked_sub(1)?;
                    self.rules = *self.remembered.get(self.depth)?;
                }
                // def_cfa, def_cfa_register, def_cfa_offset, and their signed forms
                0x0c => (self.rules.base, self.rules.offset) = (register, program.leb128(false)),
                0x0d => self.rules.base = register,
                0x0e => self.rules.offset = program.leb128(false),
                0x12 => (self.rules.base, self.rules.offset) = (register, factored(true)),
                0x13 => self.rules.offset = factored(true),
                // def_cfa_expression
                0x0f => {
                    program.block();
                    self.rules.base = NO_REGISTER;
                }
                _ => return None,
            }
        }
        Some(())
    }

    fn save(&mut self, register: usize, offset: isize) {
        if let Some(place) = self.rules.saved.get_mut(register) {
            *place = offset;
        }
    }
}
