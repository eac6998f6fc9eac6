//! Turns paths, file names and sizes into text that is safe on a terminal and in JSON.

use std::ffi::OsStr;
use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;

/// Writes control characters, direction overrides and bytes that are not UTF-8 as `\xNN`, and
/// doubles backslashes, so that no two names look the same.
pub(crate) fn escape(name: impl AsRef<OsStr>) -> String {
    fn hex(text: &mut String, bytes: &[u8]) {
        for byte in bytes {
            let _ = write!(text, "\\x{byte:02x}");
        }
    }
    let mut text = String::new();
    for chunk in name.as_ref().as_bytes().utf8_chunks() {
        for c in chunk.valid().chars() {
            if c == '\\' {
                text.push_str("\\\\");
            } else if c.is_control()
                || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
            {
                hex(&mut text, c.encode_utf8(&mut [0; 4]).as_bytes());
            } else {
                text.push(c);
            }
        }
        hex(&mut text, chunk.invalid());
    }
    text
}

/// A number of bytes, in binary units.
pub(crate) fn size(bytes: u64) -> String {
    indicatif::HumanBytes(bytes).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn odd_names_become_plain_text() {
        assert_eq!(escape("/a b/ü,\"c\""), "/a b/ü,\"c\"");
        assert_eq!(escape(OsStr::from_bytes(b"a\n\x1b\xff\\")), r"a\x0a\x1b\xff\\");
    }
}
