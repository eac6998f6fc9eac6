//! For the simulator: what each key and nonce have encrypted on this thread.

use std::cell::RefCell;
use std::collections::HashMap;

use twox_hash::XxHash3_128;

#[derive(Default)]
struct Ledger {
    contents: HashMap<([u8; 32], u64), u128>,
    has_reuse: bool,
}

thread_local! {
    static LEDGER: RefCell<Option<Ledger>> = const { RefCell::new(None) };
}

/// Begins a new ledger. Without one, nothing is noted.
pub(crate) fn begin() {
    LEDGER.set(Some(Ledger::default()));
}

pub(super) fn note(key: [u8; 32], nonce: u64, parts: &[&[u8]]) {
    LEDGER.with_borrow_mut(|ledger| {
        let Some(ledger) = ledger else { return };
        let content = XxHash3_128::oneshot(&parts.concat());
        ledger.has_reuse |= *ledger.contents.entry((key, nonce)).or_insert(content) != content;
    });
}

/// How many messages have been encrypted, or `None` if two had the same key and nonce.
pub(crate) fn count() -> Option<usize> {
    LEDGER.with_borrow(|ledger| match ledger {
        Some(ledger) => (!ledger.has_reuse).then_some(ledger.contents.len()),
        None => Some(0),
    })
}

#[test]
fn a_key_and_nonce_that_encrypt_two_contents_are_noticed() {
    let cipher = super::Cipher::generate(&(std::sync::Arc::new(crate::disk::Machine) as _));
    let [one, other] = [(); 2].map(|()| cipher.new_key(super::Purpose::Pack));
    begin();
    for (key, nonce, content) in [(&one, 0, 1), (&one, 0, 1), (&one, 1, 2), (&other, 0, 3)] {
        key.encrypt(nonce, &[], &mut [content]);
    }
    assert_eq!(count(), Some(3));
    one.encrypt(0, &[], &mut [4]);
    assert_eq!(count(), None);
}
