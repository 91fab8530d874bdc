//! Reads a variable's static storage out of its DWARF location expression.
//!
//! Most are a bare address. LLVM also splits an aggregate into separate globals
//! (`addr; piece 4; piece 4; addr; piece 8`, where an empty piece was optimised out) and shrinks a
//! variable that has two values to a byte (`addr; deref_size 1; ...; stack_value`). An address
//! that is not dereferenced before `stack_value` is the variable's value, not its place.

use gimli::{Expression, Operation};

use super::dwarf::{DwarfUnit, Slice};

/// Where a variable lives.
pub enum Storage {
    /// In each thread's own block, at this offset if that is known.
    ThreadLocal(Option<u64>),
    /// At fixed addresses.
    Static(Vec<Piece>),
}

/// One run of a variable's bytes.
pub struct Piece {
    /// Where it starts.
    pub address: u64,
    /// Its size, or none if it is the whole of the type.
    pub size: Option<u64>,
    /// Its offset in the type, or none if the bytes are not laid out as the type says.
    pub offset: Option<u64>,
}

/// The storage that `expression` denotes, or none for a register, a stack slot or a value.
pub fn decode<'a>(home: &DwarfUnit<'a>, expression: Expression<Slice<'a>>) -> Option<Storage> {
    let mut operations = expression.operations(home.unit.encoding());
    let mut pieces = Vec::new();
    let mut current: Option<Piece> = None;
    let (mut offset, mut constant) = (0u64, None);
    while let Some(operation) = operations.next().ok()? {
        let whole = |address| Some(Piece { address, size: None, offset: Some(offset) });
        match (operation, &mut current) {
            (Operation::TLS, _) => {
                return Some(Storage::ThreadLocal(constant.or(current.map(|it| it.address))));
            }
            (Operation::UnsignedConstant { value }, None) => constant = Some(value),
            (Operation::ConstantIndex { index }, None) => {
                constant = home.dwarf.address(&home.unit, index).ok()
            }
            (Operation::Address { address }, None) => current = whole(address),
            (Operation::AddressIndex { index }, None) => {
                current = whole(home.dwarf.address(&home.unit, index).ok()?);
            }
            (Operation::Piece { size_in_bits, .. }, _) => {
                let size = size_in_bits.div_ceil(8);
                let sized = |piece: Piece| Piece { size: piece.size.or(Some(size)), ..piece };
                pieces.extend(current.take().map(sized));
                offset = offset.checked_add(size)?;
            }
            (Operation::FrameOffset { .. } | Operation::Register { .. }, _)
            | (Operation::RegisterOffset { .. }, _) => return None,
            (_, None | Some(Piece { offset: None, .. })) => {}
            (Operation::PlusConstant { value }, Some(piece)) => {
                piece.address = piece.address.checked_add(value)?;
            }
            (Operation::Deref { size: 1, .. }, Some(piece)) => {
                (piece.size, piece.offset) = (Some(1), None);
            }
            _ => current = None,
        }
    }
    pieces.extend(current);
    (!pieces.is_empty()).then_some(Storage::Static(pieces))
}
