//! The compact table of names that denial reports use. It survives `strip`.
//!
//! Entries are sorted by address. Each is four LEB128 numbers (distance from the previous start,
//! size, bytes shared with the previous name, bytes that follow) and then those bytes.

/// Longer names are cut.
pub const MAX_NAME: usize = 200;

/// Writes a table of (address, size, name) entries, which must be sorted by address.
pub fn encode<'a>(entries: impl Iterator<Item = (u64, u64, &'a str)>, out: &mut impl Extend<u8>) {
    let (mut previous_address, mut previous_name) = (0, &[][..]);
    for (address, size, name) in entries {
        let cut = (0..=name.len().min(MAX_NAME)).rfind(|&end| name.is_char_boundary(end));
        let name = &name.as_bytes()[..cut.unwrap_or(0)];
        let shared = name.iter().zip(previous_name).take_while(|(new, old)| new == old).count();
        let rest = &name[shared..];
        for mut number in [address - previous_address, size, shared as u64, rest.len() as u64] {
            while number >= 0x80 {
                out.extend([number as u8 | 0x80]);
                number >>= 7;
            }
            out.extend([number as u8]);
        }
        out.extend(rest.iter().copied());
        (previous_address, previous_name) = (address, name);
    }
}

/// The name that covers `address`, and the address's offset in it.
pub fn find<'a>(
    mut table: &[u8],
    address: u64,
    name: &'a mut [u8; MAX_NAME],
) -> Option<(&'a [u8], u64)> {
    let mut start = 0u64;
    loop {
        start = start.checked_add(read_number(&mut table)?)?;
        let size = read_number(&mut table)?;
        let shared = read_number(&mut table)? as usize;
        let length = read_number(&mut table)? as usize;
        let (rest, tail) = table.split_at_checked(length)?;
        name.get_mut(shared..shared.checked_add(length)?)?.copy_from_slice(rest);
        table = tail;
        let offset = address.checked_sub(start)?;
        if offset < size {
            return Some((&name[..shared + length], offset));
        }
    }
}

fn read_number(bytes: &mut &[u8]) -> Option<u64> {
    let mut number = 0;
    for shift in (0..64).step_by(7) {
        let byte = *bytes.split_off_first()?;
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}
