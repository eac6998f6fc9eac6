//! Reads a fuzzer's input as edits to valid records, so that nearly every input gets past the first
//! check.

/// An edit is a record (1 byte), a place in it (2), a kind (1) and an operand (1).
pub(super) const LEN: usize = 5;
const MOST_EDITS: usize = 32;

/// Gives the length of the number that some bytes begin with, and the bytes of another.
type Notation = fn(&[u8], u64) -> (usize, Vec<u8>);

pub(super) fn varint(old: &[u8], new: u64) -> (usize, Vec<u8>) {
    let len = old.iter().position(|&byte| byte < 0x80).map_or(old.len(), |last| last + 1);
    (len, postcard::to_stdvec(&new).expect("a number has a known length"))
}

pub(super) fn decimal(old: &[u8], new: u64) -> (usize, Vec<u8>) {
    (old.iter().take_while(|byte| byte.is_ascii_digit()).count(), new.to_string().into())
}

pub(super) fn apply(records: &mut [Vec<u8>], input: &[u8], notation: Notation) {
    for &[which, low, high, kind, byte] in input.as_chunks::<LEN>().0.iter().take(MOST_EDITS) {
        let Some(which) = usize::from(which).checked_rem(records.len()) else { return };
        let record = &mut records[which];
        let at = usize::from(u16::from_le_bytes([low, high])) % record.len().max(1);
        let (rest, one) = (&record[at..], record.len().min(1));
        let (cut, new) = match kind % 8 {
            0 => (one, vec![byte]),
            1 => (0, vec![byte]),
            2 => (rest.len().min(byte.into()), Vec::new()),
            3 => notation(rest, u64::from(byte % 16)),
            4 => notation(rest, 1 << (byte % 64)),
            5 => notation(rest, u64::MAX >> (byte % 64)),
            6 => notation(rest, u32::MAX.into()),
            _ => notation(rest, u64::MAX - u64::from(byte % 2)),
        };
        record.splice(at..at + cut, new);
    }
}
