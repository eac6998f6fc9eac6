//! A reference to a page, and how a page is stored and verified.
//!
//! In a plain pool a reference has the page's checksum. In an encrypted one it has the salt and the tag,
//! which serves as the checksum of the ciphertext: a copy that rot or a forger has changed fails alike, and
//! is healed from another mirror.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use crate::crypto::{Cipher, Purpose, Seal};
use crate::disk::BLOCK;

const SLOT_BYTES: usize = 4;
const SUM_BYTES: usize = 8;
const PROOF_BYTES: usize = 32;
/// What a hole reads as, and what blanks a block of a mirror.
pub(super) const ZERO_BLOCK: Bytes = Bytes::from_static(&[0; BLOCK]);

/// What an encrypted pool's reference has beyond the bytes that serde gives it.
pub(super) type RestOfProof = [u8; PROOF_BYTES - SUM_BYTES];

/// Slot 0 stands for a page of zeros that was never written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(from = "(u32, u64)", into = "(u32, u64)")]
pub(super) struct PageRef {
    pub slot: u32,
    /// The checksum and zeros, or the salt and the tag.
    proof: [u8; PROOF_BYTES],
}

/// Whether a page is wanted to be read, or to be copied to another mirror.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Form {
    Plain,
    Stored,
}

#[derive(Clone)]
pub(super) struct PageCodec(pub Option<Arc<Cipher>>);

impl From<(u32, u64)> for PageRef {
    fn from((slot, sum): (u32, u64)) -> PageRef {
        PageRef::new(slot, &sum.to_le_bytes())
    }
}

impl From<PageRef> for (u32, u64) {
    fn from(page: PageRef) -> (u32, u64) {
        (page.slot, u64::from_le_bytes(page.proof.as_chunks().0[0]))
    }
}

impl PageRef {
    fn new(slot: u32, start_of_proof: &[u8]) -> PageRef {
        let mut proof = [0; PROOF_BYTES];
        proof[..start_of_proof.len()].copy_from_slice(start_of_proof);
        PageRef { slot, proof }
    }

    pub(super) fn is_hole(self) -> bool {
        self.slot == 0
    }

    pub(super) fn rest_of_proof(self) -> RestOfProof {
        std::array::from_fn(|at| self.proof[SUM_BYTES + at])
    }

    pub(super) fn set_rest_of_proof(&mut self, rest: &RestOfProof) {
        self.proof[SUM_BYTES..].copy_from_slice(rest);
    }
}

impl PageCodec {
    fn ref_bytes(&self) -> usize {
        SLOT_BYTES + if self.0.is_some() { PROOF_BYTES } else { SUM_BYTES }
    }

    /// The references in one page: 341, or 113 if they have salts and tags.
    pub(super) fn fanout(&self) -> usize {
        BLOCK / self.ref_bytes()
    }

    pub(super) fn ref_at(&self, page: &[u8], at: usize) -> PageRef {
        let (slot, proof) = page[at * self.ref_bytes()..][..self.ref_bytes()].split_at(SLOT_BYTES);
        PageRef::new(u32::from_le_bytes(slot.as_chunks().0[0]), proof)
    }

    pub(super) fn refs_in<'a>(&'a self, page: &'a [u8]) -> impl Iterator<Item = PageRef> + 'a {
        (0..self.fanout()).map(|at| self.ref_at(page, at))
    }

    pub(super) fn page_of(&self, refs: &[PageRef]) -> Bytes {
        assert!(refs.len() <= self.fanout(), "too many references for one page");
        let mut page = Vec::with_capacity(BLOCK);
        for page_ref in refs {
            page.extend(page_ref.slot.to_le_bytes());
            page.extend(&page_ref.proof[..self.ref_bytes() - SLOT_BYTES]);
        }
        page.resize(BLOCK, 0);
        page.into()
    }

    /// What to write to `slot`, and the reference to it.
    pub(super) fn encode(&self, slot: u32, page: Bytes) -> (PageRef, Bytes) {
        let Some(cipher) = &self.0 else {
            return ((slot, XxHash3_64::oneshot(&page)).into(), page);
        };
        let mut stored = page.to_vec();
        let Seal { salt, tag } = cipher.seal(Purpose::Page, &slot.to_le_bytes(), &mut stored);
        (PageRef::new(slot, [salt, tag].as_flattened()), stored.into())
    }

    /// `None` unless `stored` is what the reference was made for.
    pub(super) fn decode(&self, page: PageRef, stored: Bytes, form: Form) -> Option<Bytes> {
        let Some(cipher) = &self.0 else {
            return (PageRef::from((page.slot, XxHash3_64::oneshot(&stored))) == page)
                .then_some(stored);
        };
        let (halves, mut plain) = (page.proof.as_chunks().0, stored.to_vec());
        let seal = Seal { salt: halves[0], tag: halves[1] };
        let is_right = cipher.open(Purpose::Page, &page.slot.to_le_bytes(), &seal, &mut plain);
        is_right.then(|| if form == Form::Plain { plain.into() } else { stored })
    }
}
